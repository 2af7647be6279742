// Package e2e tests icdnd as its users run it: real processes on loopback.
package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/node"
)

const patience = 30 * time.Second

var dropInfo = regexp.MustCompile(`(?m)^.*level=INFO.*\n`)

// The test binary is also icdnd, so that the race detector covers the daemon.
func TestMain(m *testing.M) {
	if os.Getenv("ICDN_TEST_AS_ICDND") != "" {
		node.Main()
	}
	os.Exit(m.Run())
}

func raceDetectorIsOn() bool {
	info, _ := debug.ReadBuildInfo()
	return slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// parallelUnlessRace is for a test that leaves a core idle for much of its time, and whose checks do not
// depend on how fast it runs. Under the race detector its nodes need the whole machine.
func parallelUnlessRace(t *testing.T) {
	if !raceDetectorIsOn() {
		t.Parallel()
	}
}

// lab is a temporary folder in which programs run.
type lab struct {
	*testing.T
	dir string
}

func newLab(t *testing.T) *lab {
	dir, err := os.MkdirTemp("", "icdn") //nolint:usetesting // t.TempDir is too long for a socket's path
	l := &lab{t, dir}
	l.must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return l
}

func (l *lab) must(err error) {
	l.Helper()
	if err != nil {
		l.Fatal(err)
	}
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

func (l *lab) write(name, format string, args ...any) {
	l.must(os.MkdirAll(filepath.Dir(l.path(name)), 0o755))
	l.must(os.WriteFile(l.path(name), fmt.Appendf(nil, format, args...), 0o644))
}

func (l *lab) read(name string) string {
	l.Helper()
	content, err := os.ReadFile(l.path(name))
	l.must(err)
	return string(content)
}

func (l *lab) randomFile(name string, size int) string {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(len(name))}).Read(content)
	l.write(name, "%s", content)
	return string(content)
}

func (l *lab) port() int {
	port, release, err := address.ReservePort()
	l.must(err)
	l.Cleanup(release)
	return port
}

func (l *lab) eventually(what string, holds func() bool) {
	l.Helper()
	for giveUp := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(giveUp) {
			l.Fatal("gave up waiting for", what)
		}
	}
}

// need skips the test unless the programs are on PATH.
func (l *lab) need(programs ...string) {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			l.Skipf("%s is not on PATH", program)
		}
	}
}

// needInstalled is need for programs that CI installs, where their absence is a failure.
func (l *lab) needInstalled(programs ...string) {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil && os.Getenv("CI") != "" {
			l.Fatal(err)
		}
	}
	l.need(programs...)
}

func (l *lab) socket(node string) string { return "unix://" + l.path(node+".sock") }

// command prepares a program, "icdnd" or another, as an application of a node.
func (l *lab) command(ctx context.Context, at string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Env = append(os.Environ(), "NDN_CLIENT_TRANSPORT="+l.socket(at), "HOME="+l.dir, "GORACE=atexit_sleep_ms=0")
	if args[0] == "icdnd" {
		self, err := os.Executable()
		l.must(err)
		cmd.Path, cmd.Err, cmd.Env = self, nil, append(cmd.Env, "ICDN_TEST_AS_ICDND=1")
	}
	cmd.Dir, cmd.WaitDelay, cmd.SysProcAttr = l.dir, time.Second, endsWithTheTest()
	return cmd
}

// lastingThread runs functions on a thread that never ends.
var lastingThread = sync.OnceValue(func() chan<- func() {
	work := make(chan func())
	go func() {
		runtime.LockOSThread()
		for call := range work {
			call()
		}
	}()
	return work
})

// startOnLastingThread is cmd.Start. Linux kills the program when the thread that started it ends, and
// the link emulator ends any thread that it happens to get.
func startOnLastingThread(cmd *exec.Cmd) error {
	result := make(chan error)
	lastingThread() <- func() { result <- cmd.Start() }
	return <-result
}

func (l *lab) try(at string, args ...string) (stdout, stderr string, err error) {
	ctx, cancel := context.WithTimeout(l.Context(), 3*patience)
	defer cancel()
	var out, problems strings.Builder
	cmd := l.command(ctx, at, args...)
	cmd.Stdout, cmd.Stderr = &out, &problems
	err = startOnLastingThread(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	return out.String(), problems.String(), err
}

func (l *lab) run(at string, args ...string) string {
	l.Helper()
	stdout, stderr, err := l.try(at, args...)
	if err != nil {
		l.Fatalf("%q: %v\n%s%.2000s", args, err, stderr, stdout)
	}
	return stdout
}

// fails expects a program to fail and to say so on standard error.
func (l *lab) fails(cause, at string, args ...string) {
	l.Helper()
	if _, stderr, err := l.try(at, args...); err == nil || !strings.Contains(stderr, cause) {
		l.Errorf("%q: got %v and %q, want a failure that says %q", args, err, stderr, cause)
	}
}

func (l *lab) contains(text string, parts ...string) {
	l.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			l.Errorf("%q is missing from:\n%.3000s", part, text)
		}
	}
}

// process is a program in the background. It is killed when the test ends.
type process struct {
	cmd  *exec.Cmd
	done chan struct{}

	mu  sync.Mutex
	log bytes.Buffer
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(b)
}

func (p *process) output() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

func (p *process) stop(signal syscall.Signal) (exitCode int) {
	_ = p.cmd.Process.Signal(signal)
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

func (l *lab) start(at string, args ...string) *process {
	return l.startCommand(l.command(context.Background(), at, args...))
}

func (l *lab) startCommand(cmd *exec.Cmd) *process {
	l.Helper()
	return l.startWith(startOnLastingThread, cmd)
}

func (l *lab) startWith(start func(*exec.Cmd) error, cmd *exec.Cmd) *process {
	l.Helper()
	p := &process{cmd: cmd, done: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = p, p
	l.must(start(cmd))
	go func() { _ = cmd.Wait(); close(p.done) }()
	l.Cleanup(func() {
		p.stop(syscall.SIGKILL)
		if output := p.output(); strings.Contains(output, "DATA RACE") || strings.Contains(output, "goroutine 1 ") || l.Failed() {
			l.Errorf("%q printed:\n%.4000s", cmd.Args, dropInfo.ReplaceAllString(output, ""))
		}
	})
	return p
}

func (l *lab) awaitOutput(p *process, text string) {
	l.Helper()
	l.eventually(fmt.Sprintf("%q to print %q", p.cmd.Args, text), func() bool {
		select {
		case <-p.done:
			l.contains(p.output(), text)
			return true
		default:
			return strings.Contains(p.output(), text)
		}
	})
}

func (l *lab) serve(at string, args ...string) {
	l.Helper()
	l.awaitOutput(l.start(at, append([]string{"icdnd", "serve"}, args...)...), "serving")
}

func (l *lab) dial(uri string) *client.Conn {
	l.Helper()
	conn, err := client.Dial(l.Context(), uri)
	l.must(err)
	l.Cleanup(conn.Close)
	return conn
}

func (l *lab) getEquals(at, name, want string) {
	l.Helper()
	if got := l.run(at, "icdnd", "get", name); got != want {
		l.Errorf("%s at %s: got %d bytes that differ from the %d published", name, at, len(got), len(want))
	}
}

// daemon is an icdnd process. It listens on <name>.sock, and on UDP and TCP at its port.
type daemon struct {
	*process
	lab               *lab
	name, admin, http string
	port              int
	program           string // what bootProgram last started
}

func (d *daemon) udp() string { return fmt.Sprint("udp://127.0.0.1:", d.port) }
func (d *daemon) tcp() string { return fmt.Sprint("tcp://127.0.0.1:", d.port) }

func (l *lab) plan(name string) *daemon {
	return &daemon{lab: l, name: name, port: l.port(), admin: fmt.Sprint("127.0.0.1:", l.port()), http: fmt.Sprint("127.0.0.1:", l.port())}
}

func (d *daemon) configure(extra string, listen ...string) *daemon {
	listen = append(listen, "unix://"+d.name+".sock", d.udp(), d.tcp())
	if strings.Contains(extra, "directory:") {
		extra += fmt.Sprintf("\nhttp: %s\naccess_log: %s.log", d.http, d.name)
	}
	d.lab.write(d.name+".yaml", "name: %s\nadmin: %s\nlisten: [\"%s\"]\n%s\n", d.name, d.admin, strings.Join(listen, `", "`), extra)
	return d
}

func (d *daemon) boot() *daemon {
	d.lab.Helper()
	return d.bootProgram("icdnd")
}

// bootProgram starts the node as "icdnd", which is today's code, or as the program at a path.
func (d *daemon) bootProgram(program string) *daemon {
	d.lab.Helper()
	d.program = program
	d.process = d.lab.start("", program, "run", "-c", d.name+".yaml")
	d.awaitReady()
	return d
}

func (d *daemon) awaitReady() {
	d.lab.Helper()
	d.lab.awaitOutput(d.process, "export NDN_CLIENT_TRANSPORT=")
	d.lab.eventually(d.name+" to be ready", func() bool { code, _ := d.get("/readyz"); return code == http.StatusOK })
}

func (l *lab) forwarder(name, extra string) *daemon { return l.plan(name).configure(extra).boot() }

func (d *daemon) get(path string) (code int, body []byte) {
	response, err := http.Get("http://" + d.admin + path)
	if err != nil {
		return 0, nil
	}
	defer response.Body.Close()
	body, _ = io.ReadAll(response.Body)
	return response.StatusCode, body
}

func (d *daemon) status() (status core.Status) {
	d.lab.Helper()
	_, body := d.get("/api/status")
	d.lab.must(json.Unmarshal(body, &status))
	return status
}

func (d *daemon) locate(name string) (location core.Location) {
	d.lab.Helper()
	_, body := d.get("/api/locate?name=" + name)
	d.lab.must(json.Unmarshal(body, &location))
	return location
}

// cdn is one partition of nodes n0, n1, ...
type cdn struct {
	*lab
	nodes []*daemon
}

// planCDN writes keys and a directory that ends with the given YAML, which names the origins.
func (l *lab) planCDN(count int, directory string) *cdn {
	c, text := &cdn{lab: l}, "nodes:\n"
	for i := range count {
		d := l.plan(fmt.Sprint("n", i))
		key := strings.TrimSpace(l.run("", "icdnd", "keygen", d.name+".key"))
		text += fmt.Sprintf("  - {name: %s, address: %q, public_key: %q}\n", d.name, d.udp(), key)
		c.nodes = append(c.nodes, d)
	}
	l.write("network.yaml", "%s%s\n", text, directory)
	return c
}

func (c *cdn) boot(extra string) *cdn {
	c.Helper()
	for _, d := range c.nodes {
		d.configure("directory: network.yaml\n" + extra)
		d.process = c.start("", "icdnd", "run", "-c", d.name+".yaml")
	}
	for _, d := range c.nodes {
		d.awaitReady()
	}
	c.awaitAgreement()
	return c
}

func (c *cdn) awaitAgreement() {
	c.Helper()
	for _, d := range c.nodes {
		c.eventually(d.name+" to see all its neighbours", func() bool {
			return !slices.ContainsFunc(d.status().Peers, func(p core.PeerStatus) bool { return !p.Alive })
		})
	}
}

func (c *cdn) roles(name string) (rp *daemon, others []*daemon) {
	primary := c.nodes[0].locate(name).RPs[0]
	at := slices.IndexFunc(c.nodes, func(d *daemon) bool { return d.name == primary })
	return c.nodes[at], slices.Delete(slices.Clone(c.nodes), at, at+1)
}

// interrupter is a download's output that calls halfway once, with the download held up.
type interrupter struct {
	strings.Builder
	at      int
	halfway func()
}

func (w *interrupter) Write(b []byte) (int, error) {
	if w.Len() < w.at && w.Len()+len(b) >= w.at {
		w.halfway()
	}
	return w.Builder.Write(b)
}

// getInterrupted downloads /video/film and calls fail after a fifth of it.
func (l *lab) getInterrupted(at *daemon, want string, fail func()) {
	l.Helper()
	out := &interrupter{at: len(want) / 5, halfway: fail}
	if _, err := l.dial(l.socket(at.name)).Get(ndn.MustParseName("/video/film"), out, nil); err != nil || out.String() != want {
		l.Fatalf("got %d of %d bytes: %v", out.Len(), len(want), err)
	}
}
