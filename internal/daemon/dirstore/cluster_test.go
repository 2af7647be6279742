package dirstore_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// member is an etcd process on loopback, which runs until the test ends.
type member struct {
	t        *testing.T
	endpoint string
	kill     func()
}

func startEtcd(t *testing.T, flags ...string) *member { return startCluster(t, 1, flags...)[0] }

func startCluster(t *testing.T, size int, flags ...string) (members []*member) {
	_, err := exec.LookPath("etcd")
	if err != nil && os.Getenv("CI") == "" {
		t.Skip("etcd is not on PATH")
	}
	var peers []string
	for i := range size {
		peers = append(peers, fmt.Sprintf("m%d=http://%s", i, daemontest.FreeAddress(t)))
	}
	for _, peer := range peers {
		name, peerURL, _ := strings.Cut(peer, "=")
		ctx, kill := context.WithCancel(t.Context())
		m := &member{t: t, endpoint: daemontest.FreeAddress(t), kill: kill}
		arguments := append([]string{
			"--name=" + name, "--data-dir=" + t.TempDir(), "--unsafe-no-fsync", "--heartbeat-interval=10", "--election-timeout=100",
			"--listen-client-urls=http://" + m.endpoint, "--advertise-client-urls=http://" + m.endpoint,
			"--listen-peer-urls=" + peerURL, "--initial-advertise-peer-urls=" + peerURL, "--initial-cluster=" + strings.Join(peers, ","),
		}, flags...)
		cmd := exec.CommandContext(ctx, "etcd", arguments...)
		daemontest.Must(t, cmd.Start())
		t.Cleanup(func() { _ = cmd.Wait() }) // The end of the test's context has killed it.
		members = append(members, m)
	}
	for _, m := range members {
		daemontest.Eventually(t, "etcd to have a leader", func() bool { return m.metric("etcd_server_has_leader") == 1 })
	}
	return members
}

func urlOf(endpoints ...string) string { return "etcd://" + strings.Join(endpoints, ",") + "/icdn" }

func (m *member) url() string { return urlOf(m.endpoint) }

func (m *member) client(user, password string) *clientv3.Client {
	client, err := clientv3.New(clientv3.Config{Endpoints: []string{m.endpoint}, Username: user, Password: password, Logger: zap.NewNop()})
	daemontest.Must(m.t, err)
	m.t.Cleanup(func() { _ = client.Close() })
	return client
}

// metric returns the first of the member's metrics that starts with a text, or -1.
func (m *member) metric(start string) float64 {
	response, err := http.Get("http://" + m.endpoint + "/metrics")
	if err != nil {
		return -1
	}
	defer response.Body.Close()
	text, _ := io.ReadAll(response.Body)
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, start) {
			fields := strings.Fields(line)
			value, _ := strconv.ParseFloat(fields[len(fields)-1], 64)
			return value
		}
	}
	return -1
}

// calls returns how often a method of etcd's has been called.
func (m *member) calls(method string) float64 {
	return m.metric(fmt.Sprintf("grpc_server_started_total{grpc_method=%q", method))
}

// proxy passes TCP connections on to a member.
type proxy struct {
	endpoint string

	mu     sync.Mutex
	target *member // nil refuses connections
	links  []*proxied
}

type proxied struct {
	client, server            net.Conn
	dropRequests, dropReplies atomic.Bool
}

func startProxy(t *testing.T, target *member) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	daemontest.Must(t, err)
	p := &proxy{endpoint: listener.Addr().String(), target: target}
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			if p.pass(client) != nil {
				_ = client.Close()
			}
		}
	}()
	t.Cleanup(func() {
		_ = listener.Close()
		p.switchTo(nil)
	})
	return p
}

func (p *proxy) pass(client net.Conn) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.target == nil {
		return errors.New("no target")
	}
	server, err := net.Dial("tcp", p.target.endpoint)
	if err != nil {
		return err
	}
	link := &proxied{client: client, server: server}
	p.links = append(p.links, link)
	go relay(server, client, &link.dropRequests)
	go relay(client, server, &link.dropReplies)
	return nil
}

func relay(to, from net.Conn, drop *atomic.Bool) {
	buffer := make([]byte, 32<<10)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if !drop.Load() {
			_, _ = to.Write(buffer[:n]) // The other direction's read notices a failure.
		}
	}
}

// switchTo closes the present connections, and sends new ones to a member.
func (p *proxy) switchTo(target *member) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, link := range p.links {
		_ = link.client.Close()
		_ = link.server.Close()
	}
	p.links = nil
	p.target = target
}

// silence has the present connections stay open but carry no replies, and if asked no requests either.
func (p *proxy) silence(requestsToo bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, link := range p.links {
		link.dropReplies.Store(true)
		link.dropRequests.Store(requestsToo)
	}
}
