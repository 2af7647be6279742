package daemon_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/ndn"
)

const unknownHost = "nowhere.invalid."

// useResolver has every DNS query of the process call delay and then fail, without a packet being sent.
func useResolver(t *testing.T, delay func()) {
	usual := net.DefaultResolver
	t.Cleanup(func() { net.DefaultResolver = usual })
	net.DefaultResolver = &net.Resolver{PreferGo: true, Dial: func(context.Context, string, string) (net.Conn, error) {
		delay()
		return nil, errors.New("the resolver is down")
	}}
}

// stallResolver has DNS queries wait until release is called, and counts them.
func stallResolver(t *testing.T) (queries *atomic.Int64, release func()) {
	queries = &atomic.Int64{}
	released := make(chan struct{})
	useResolver(t, func() {
		queries.Add(1)
		select {
		case <-released:
		case <-t.Context().Done():
		}
	})
	return queries, sync.OnceFunc(func() { close(released) })
}

func (r *rig) expectAnswers() {
	r.t.Helper()
	conn, err := client.Dial(r.t.Context(), "unix://"+r.path("a.sock"))
	daemontest.Must(r.t, err)
	defer conn.Close()
	daemontest.Must(r.t, conn.Register(ndn.MustParseName("/app")))
}

func TestTheNodeAnswersWhileAReloadLooksUpAListenersHost(t *testing.T) {
	queries, release := stallResolver(t)
	r := newRig(t)
	r.start(settings{"admin": "off", "listen": list("unix://a.sock")})
	t.Cleanup(r.Close)
	next := r.mustLoad(settings{"admin": "off", "listen": list("unix://a.sock", "udp://"+unknownHost)})
	result := make(chan error, 1)
	go func() { result <- r.Reload(next) }()
	daemontest.Eventually(t, "a query", func() bool { return queries.Load() > 0 })
	r.expectAnswers()
	release()
	if <-result == nil {
		t.Error("the reload succeeded")
	}
}

func TestAStalledResolverDelaysOnlyTheFacesThatNeedIt(t *testing.T) {
	for _, scheme := range []string{"udp", "tcp", "tls"} {
		t.Run(scheme, func(t *testing.T) {
			queries, _ := stallResolver(t)
			uri := func(host string) string { return scheme + "://" + host + "." + unknownHost }
			r := newRig(t)
			const key = "Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE="
			r.writeDirectory("a", "udp://"+daemontest.FreeAddress(t), fmt.Sprintf("  - {name: b, address: %q, public_key: %s}", uri("b"), key))
			s := settings{"name": "a", "directory": "a.yaml", "admin": "off", "listen": list("unix://a.sock")}
			r.start(s)
			t.Cleanup(r.Close)
			daemontest.Eventually(t, "a query", func() bool { return queries.Load() > 0 })

			_, other := daemontest.StartForwarder(t)
			s["routes"] = fmt.Sprintf("[{prefix: /slow, face: %q}, {prefix: /quick, face: %q}]", uri("route"), other)
			daemontest.Must(t, r.Reload(r.mustLoad(s)))
			daemontest.Eventually(t, "the face to an IP address, and no other, to be up", func() bool {
				links := r.Status().Links
				return len(links) == 3 && !links[0].Up && !links[1].Up && links[2].Up
			})
			r.expectAnswers()
		})
	}
}
