package e2e

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

var (
	slowClients = flag.Int("slow.clients", 0, "run TestSlowClients with this many clients, such as 1000")
	slowCache   = flag.Int("slow.cache", 256, "each node's cache.size in TestSlowClients, in MiB")
	slowRate    = flag.Int("slow.rate", 64, "the most that each client of TestSlowClients reads in a second, in KiB")
)

const (
	slowReceiveBuffer = 16 << 10
	mostCopies        = 1.1
)

// slowObject returns one of many different bodies of 6 to 8 MiB. They are all slices of the same noise.
func slowObject(number int) []byte {
	size := 6*mib + number*7919%(2*mib)
	return modelNoise()[number : number+size]
}

// TestSlowClients is a benchmark. Slow clients download a different large object each, all at once, through an
// ingress and an egress. It reports how often each byte was fetched from the web server and each node's peak
// memory, and fails if either is over its bound. It takes no time into account.
//
//	go test ./e2e -v -run SlowClients -slow.clients 1000
func TestSlowClients(t *testing.T) {
	if *slowClients == 0 {
		t.Skip("give -slow.clients 1000")
	}
	if runtime.GOOS != "linux" {
		t.Skip("peak memory is read from Linux's /proc")
	}
	s := planSite(t, 2, "egress: [n1]")
	var total int64
	for number := range *slowClients {
		total += int64(len(slowObject(number)))
	}
	s.needFreeSpace(total * int64(len(s.nodes)))
	s.HandleFunc("/{number}", func(w http.ResponseWriter, r *http.Request) {
		number, _ := strconv.Atoi(r.PathValue("number"))
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Etag", fmt.Sprintf(`"%d"`, number))
		http.ServeContent(w, r, "film.mp4", time.Time{}, bytes.NewReader(slowObject(number)))
	})
	program, scheme := s.programUnderTest()
	t.Setenv("TMPDIR", s.dir) // The nodes' temporary files go when the lab does.
	for _, d := range s.nodes {
		s.run("", program, "directory", "add-node", "network.yaml", d.name, fmt.Sprintf("address=%s://127.0.0.1:%d", scheme, d.port))
	}
	for _, d := range s.nodes {
		d.configure(fmt.Sprintf("directory: network.yaml\ncache: {size: %dMiB}", *slowCache)).bootProgram(program)
	}
	s.awaitAgreement()

	began := time.Now()
	whole := downloadAllSlowly(t, s.nodes[0], *slowClients)
	t.Logf("%d of %d downloads were whole, of %d MiB in all, after %.0f s", whole, *slowClients, total/mib, time.Since(began).Seconds())

	copies := float64(s.bytes.Load()) / float64(total)
	t.Logf("the web server sent each byte %.3f times, in %d replies", copies, s.requests.Load())
	if copies > mostCopies {
		t.Errorf("that is more than %.1f times", mostCopies)
	}
	cache := float64(*slowCache)
	httpMemory := cache/8 + 8 // the default of limits.http_memory
	fixed := 1.25*cache + 64 + 1.5*httpMemory
	allowance := fixed + float64(*slowClients)*64/1024
	for i, role := range []string{"ingress", "egress"} {
		peak := s.nodes[i].peakMemory()
		t.Logf("the %s took at most %.0f MiB of the %.0f allowed, which is %.0f without the 64 KiB for each download", role, peak, allowance, fixed)
		if peak > allowance {
			t.Errorf("the %s took too much memory", role)
		}
	}
}

// needFreeSpace ends the test unless the lab's disk has room for this many bytes.
func (l *lab) needFreeSpace(size int64) {
	var disk syscall.Statfs_t
	l.must(syscall.Statfs(l.dir, &disk))
	free := int64(disk.Bavail) * int64(disk.Bsize) //nolint:unconvert // The types differ between systems.
	if free < size {
		l.Fatalf("the nodes may spool %d MiB, and %s has %d MiB free; set TMPDIR or use fewer clients", size/mib, l.dir, free/mib)
	}
}

// peakMemory returns the most resident memory that the node has had, in MiB.
func (d *daemon) peakMemory() float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.cmd.Process.Pid))
	d.lab.must(err)
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(rest, &kib)
	d.lab.must(err)
	return kib / 1024
}

// downloadAllSlowly returns how many clients got their whole object. The first few that did not fail the test.
func downloadAllSlowly(t *testing.T, ingress *daemon, count int) (whole int) {
	dialer := &net.Dialer{Control: shrinkReceiveBuffer}
	transport := &http.Transport{DialContext: dialer.DialContext, DisableCompression: true, DisableKeepAlives: true}
	var failures atomic.Int64
	var clients sync.WaitGroup
	for number := range count {
		clients.Go(func() {
			err := downloadSlowly(t.Context(), transport, ingress, number)
			if err != nil && failures.Add(1) <= 5 {
				t.Errorf("client %d: %v", number, err)
			}
		})
	}
	clients.Wait()
	return count - int(failures.Load())
}

func shrinkReceiveBuffer(_, _ string, socket syscall.RawConn) error {
	var refusal error
	err := socket.Control(func(fd uintptr) {
		refusal = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, slowReceiveBuffer)
	})
	return errors.Join(err, refusal)
}

func downloadSlowly(ctx context.Context, transport *http.Transport, ingress *daemon, number int) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/%d", ingress.http, number), nil)
	if err != nil {
		return err
	}
	request.Host = shopHost
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	want := slowObject(number)
	if response.StatusCode != http.StatusOK || response.ContentLength != int64(len(want)) {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 200))
		return fmt.Errorf("got %s with %d bytes: %q", response.Status, response.ContentLength, text)
	}

	const readsPerSecond = 4
	buffer := make([]byte, *slowRate<<10/readsPerSecond)
	pace := time.NewTicker(time.Second / readsPerSecond)
	defer pace.Stop()
	for at := 0; at < len(want); at += len(buffer) {
		<-pace.C
		piece := buffer[:min(len(buffer), len(want)-at)]
		if _, err := io.ReadFull(response.Body, piece); err != nil {
			return fmt.Errorf("after %d bytes: %w", at, err)
		}
		if !bytes.HasPrefix(want[at:], piece) {
			return fmt.Errorf("wrong bytes after %d", at)
		}
	}
	return nil
}
