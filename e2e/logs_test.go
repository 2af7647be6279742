package e2e

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

// fullPipe returns a pipe that has room for nothing more. What fills it is empty lines.
func (l *lab) fullPipe() (reader, writer *os.File) {
	reader, writer, err := os.Pipe()
	l.must(err)
	l.Cleanup(func() { _ = errors.Join(reader.Close(), writer.Close()) })
	raw, err := writer.SyscallConn()
	l.must(err)
	l.must(raw.Control(func(fd uintptr) {
		for err == nil {
			_, err = syscall.Write(int(fd), []byte{'\n'})
		}
	}))
	return reader, writer
}

// runInto starts a node whose standard output and error go to a file.
func (d *daemon) runInto(output *os.File) {
	cmd := d.lab.command(d.lab.Context(), "", "icdnd", "run", "-c", d.name+".yaml")
	cmd.Stdout = output
	cmd.Stderr = output
	d.lab.must(startOnLastingThread(cmd))
	p := &process{cmd: cmd, done: make(chan struct{})}
	go func() {
		_ = cmd.Wait()
		close(p.done)
	}()
	d.lab.Cleanup(func() { p.stop(syscall.SIGKILL) })
	d.process = p
}

func (d *daemon) awaitExit(want int) {
	d.lab.Helper()
	select {
	case <-d.done:
	case <-time.After(patience):
		d.lab.Fatal(d.name, "does not end")
	}
	if got := d.cmd.ProcessState.ExitCode(); got != want {
		d.lab.Errorf("%s exited with %d, want %d", d.name, got, want)
	}
}

func TestANodeStartsForwardsReloadsAndStopsWhenNobodyReadsItsLog(t *testing.T) {
	for _, reader := range []string{"stalled", "gone"} {
		t.Run(reader, func(t *testing.T) {
			t.Parallel()
			l := newLab(t)
			content := l.randomFile("files/film", 100_000)
			c := l.planCDN(2, "epoch: 1s\n"+videoAt(l.origin("origin")))
			out, in := l.fullPipe()
			if reader == "gone" {
				l.must(out.Close())
			}
			d := c.nodes[0].configure("directory: network.yaml")
			d.runInto(in)
			neighbour := c.nodes[1].configure("directory: network.yaml").boot()
			l.eventually("the node to be ready", func() bool { code, _ := d.get("/readyz"); return code == http.StatusOK })
			d.awaitPeers("n1")
			neighbour.stop(syscall.SIGKILL)
			d.awaitPeers() // The node has logged that, with the engine's lock held.
			l.getEquals("n0", "/video/film", content)

			d.configure("directory: network.yaml\ncache: {policy: sieve}")
			l.must(d.cmd.Process.Signal(syscall.SIGHUP))
			l.eventually("the reload", func() bool { return d.status().Cache.Policy == "sieve" })
			l.must(d.cmd.Process.Signal(syscall.SIGTERM))
			d.awaitExit(0)
		})
	}
}

func TestAFatalErrorReachesASlowReaderAndOutwaitsNoStalledOne(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	start := func(name string) (*daemon, io.Reader) {
		out, in := l.fullPipe()
		l.must(out.SetReadDeadline(time.Now().Add(patience)))
		d := l.plan(name).configure("cach: {}")
		d.runInto(in)
		return d, out
	}
	stalled, _ := start("stalled")
	slow, out := start("slow")
	time.Sleep(500 * time.Millisecond) // The reader's slowness.
	lines := bufio.NewScanner(out)
	for lines.Scan() && lines.Text() == "" {
		continue
	}
	l.contains(lines.Text(), "cach: unknown key")
	slow.awaitExit(1)
	stalled.awaitExit(1)
}

func TestAFailedReloadOpensNoListenerAndKeepsTheLogLevel(t *testing.T) {
	l := newLab(t)
	d := l.forwarder("f", "")
	added := l.plan("added")
	d.configure("log_level: error", added.tcp(), "tcp://"+d.admin).reload("not reloaded")
	listener, err := net.Listen("tcp", strings.TrimPrefix(added.tcp(), "tcp://"))
	l.must(err)
	l.must(listener.Close())
	d.configure("", added.tcp()).reload("msg=reloaded") // The level "error" would hide this line.
	l.dial(added.tcp())
}
