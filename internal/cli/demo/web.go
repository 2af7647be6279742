package demo

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/web/gateway"
)

const trickleInterval = 300 * time.Millisecond

// URL returns what to open in a browser to use a node's gateway.
func (n *Network) URL(node *daemon.Daemon) string {
	target := url.URL{Path: "/"}
	if n.website != nil {
		target = *n.website
	} else if _, err := os.Stat(filepath.Join(n.folder, "index.html")); err != nil {
		target.Path += n.files[0]
	}
	return "http://" + node.HTTPAddress() + target.RequestURI()
}

// browse requests the site's page at several nodes.
func (t *tour) browse() error {
	t.printf("They are in front of %s, and fetched it:\n\n  %-4s %-6s %9s  %s\n", t.website, "at", "status", "bytes", "Cache-Status")
	transport := &http.Transport{DisableKeepAlives: true}
	for _, at := range []string{"sea", "sea", "lax", "nyc", "chi"} {
		request, err := http.NewRequestWithContext(t.ctx, http.MethodGet, t.URL(t.nodes[at]), nil)
		if err != nil {
			return err
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		start, _ := io.ReadAll(io.LimitReader(response.Body, 300))
		rest, err := io.Copy(io.Discard, response.Body)
		if _ = response.Body.Close(); err != nil || t.nodes[at].Status().HTTP.Failures > 0 {
			return fmt.Errorf("cannot get %s: %s %q", t.website, response.Status, start)
		}
		t.printf("  %-4s %-6d %9d  %q\n", at, response.StatusCode, int64(len(start))+rest, response.Header.Get("Cache-Status"))
	}
	return nil
}

// Trickle keeps up gentle traffic for the status page until ctx ends, and now and then purges a file
// so that the origin and the RPs have work. Somebody's web site is left alone.
func (n *Network) Trickle(ctx context.Context) {
	for round := 1; ; round++ {
		select {
		case <-ctx.Done():
			return
		case <-time.After(trickleInterval):
		}
		if n.website != nil {
			continue
		}
		node, name := n.nodes[sites[rand.IntN(1+rand.IntN(len(sites)))].Name], nameOf(n.files[rand.IntN(len(n.files))])
		if round%12 == 0 {
			node.Purge(ctx, gateway.Scope{Prefix: name})
		}
		if info, err := os.Stat(filepath.Join(n.folder, n.files[0])); err != nil || info.Size() > tourFileLimit {
			continue
		}
		if conn, err := client.Dial(ctx, node.ClientTransport()); err == nil {
			_, _ = conn.Get(name, io.Discard, nil) // the user may have removed the file
			conn.Close()
		}
	}
}
