package daemontest

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon"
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

	dns := FreeAddress(t)
	network := StartNetwork(t, Plan{
		Nodes: []Node{
			{Name: "ingress", Settings: "dns: " + dns},
			{Name: "egress", Settings: "dns: " + FreeAddress(t)},
		},
		WebServer:  server.URL,
		OriginKeys: []string{"egress: egress"},
	})
	return &CDN{Ingress: network.Node("ingress"), Egress: network.Node("egress"), DNS: dns, t: t}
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
