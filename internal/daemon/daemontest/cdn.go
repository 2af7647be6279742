package daemontest

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
)

// Host is the name under which a CDN serves its web site.
const Host = "shop.example"

// CDN is two nodes, each with a gateway, a DNS responder and an admin server, in front of one web site.
// Only Egress contacts the web server, so every request to Ingress passes between the nodes.
type CDN struct {
	Ingress, Egress *daemon.Daemon
	// DNS is the HOST:PORT of the ingress's responder.
	DNS string

	t *testing.T
}

// StartCDN returns once the nodes have found each other. The nodes stop before the web server does, and
// that waits for its handlers.
func StartCDN(t *testing.T, site http.Handler) *CDN {
	t.Helper()
	server := httptest.NewServer(site)
	t.Cleanup(server.Close)

	folder := t.TempDir()
	network := fmt.Sprintf("origins: [{prefix: /web, host: %s, http: %q, egress: egress}]\nnodes:\n", Host, server.URL)
	uris := map[string]string{"ingress": "udp://" + FreeAddress(t), "egress": "udp://" + FreeAddress(t)}
	for name, uri := range uris {
		public, err := keyfile.Generate(filepath.Join(folder, name+".key"))
		Must(t, err)
		network += fmt.Sprintf("  - {name: %s, address: %q, public_key: %q}\n", name, uri, public)
	}
	networkPath := WriteFile(t, "network.yaml", network)
	start := func(name, dns string) *daemon.Daemon {
		files := filepath.Join(folder, name)
		return Start(t, fmt.Sprintf("directory: %q\nkey: %q\naccess_log: %q\nlisten: %q\ndns: %s\nhttp: 127.0.0.1:0",
			networkPath, files+".key", files+".log", uris[name], dns))
	}

	c := &CDN{DNS: FreeAddress(t), t: t}
	c.Ingress = start("ingress", c.DNS)
	c.Egress = start("egress", FreeAddress(t))
	Eventually(t, "the nodes to find each other", func() bool {
		return c.Ingress.Status().Peers[0].Alive && c.Egress.Status().Peers[0].Alive
	})
	return c
}

// Open sends a request to the ingress and returns the body of its reply, which must have status 200.
// The body stays open until the test ends.
func (c *CDN) Open(method, path string, body io.Reader) io.Reader {
	c.t.Helper()
	request, err := http.NewRequestWithContext(c.t.Context(), method, "http://"+c.Ingress.HTTPAddress()+path, body)
	Must(c.t, err)
	request.Host = Host
	request.Close = true
	response, err := http.DefaultTransport.RoundTrip(request)
	Must(c.t, err)
	c.t.Cleanup(func() { _ = response.Body.Close() })
	if response.StatusCode != http.StatusOK {
		c.t.Fatalf("%s %s gave %s", method, path, response.Status)
	}
	return response.Body
}

// Fetch is Open with the whole body read.
func (c *CDN) Fetch(method, path string, body io.Reader) string {
	c.t.Helper()
	reply, err := io.ReadAll(c.Open(method, path, body))
	Must(c.t, err)
	return string(reply)
}
