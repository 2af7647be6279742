package daemon_test

import (
	"bufio"
	"net/http"
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

func (r *rig) startGateway() settings {
	r.writeDirectory("a", "udp://"+daemontest.FreeAddress(r.t), "")
	s := settings{"name": "a", "directory": "a.yaml", "admin": "off", "listen": list("unix://a.sock"), "http": "127.0.0.1:0", "access_log": "log"}
	r.start(s)
	return s
}

// request has the gateway refuse requests, each of which is a line in the access log.
func (r *rig) request(count int, path string) {
	client := http.Client{Timeout: 30 * time.Second}
	for range count {
		response, err := client.Head("http://" + r.HTTPAddress() + path)
		daemontest.Must(r.t, err)
		daemontest.Must(r.t, response.Body.Close())
	}
}

var longPath = "/" + strings.Repeat("a", 30_000)

func TestAnAccessLogThatNobodyReadsHoldsUpNoStartReloadOrClose(t *testing.T) {
	r := newRig(t)
	daemontest.Must(t, syscall.Mkfifo(r.path("log"), 0o600))
	s := r.startGateway()
	r.request(10, longPath)
	daemontest.Must(t, r.Reload(r.mustLoad(s)))
	r.request(10, longPath)
	closed := make(chan struct{})
	go func() {
		r.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-time.After(30 * time.Second):
		t.Fatal("the node does not close")
	}
}

func TestEveryRequestIsLoggedOrCountedAsLost(t *testing.T) {
	r := newRig(t)
	daemontest.Must(t, syscall.Mkfifo(r.path("log"), 0o600))
	r.startGateway()
	t.Cleanup(r.Close)
	const requests = 400
	r.request(requests, longPath)

	pipe, err := os.Open(r.path("log"))
	daemontest.Must(t, err)
	defer pipe.Close()
	giveUp := time.AfterFunc(30*time.Second, func() { _ = pipe.Close() })
	defer giveUp.Stop()
	lines := bufio.NewScanner(pipe)
	var logged, lost int
	for logged+lost < requests && lines.Scan() {
		if strings.HasSuffix(lines.Text(), " lines were lost") {
			count, _ := strconv.Atoi(strings.Fields(lines.Text())[1])
			lost += count
		} else if strings.Contains(lines.Text(), longPath) {
			logged++
		}
	}
	if lost == 0 || logged+lost != requests {
		t.Errorf("of %d requests, %d were logged and %d lost", requests, logged, lost)
	}
}

func TestAReloadRotatesTheAccessLog(t *testing.T) {
	r := newRig(t)
	s := r.startGateway()
	t.Cleanup(r.Close)
	daemontest.Must(t, os.Rename(r.path("log"), r.path("log.1")))
	daemontest.Must(t, r.Reload(r.mustLoad(s)))
	r.request(1, "/after")
	daemontest.Eventually(t, "the line in the new file", func() bool {
		text, _ := os.ReadFile(r.path("log"))
		return strings.Contains(string(text), "/after")
	})
}
