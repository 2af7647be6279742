// Package webserver is the egress's HTTP client. It sends a request to a site's web server as it came, turns to
// the backups when that server fails, bounds the server's silence, and keeps its address out of redirects.
package webserver

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
)

const (
	maxHeaderBytes = 64 << 10
	// maxConnectWithBackup is how long a connection may take while there is another server to try.
	maxConnectWithBackup = 2 * time.Second
)

// Client contacts only the URLs that a site's entry in the directory gives. It is safe for concurrent use.
type Client struct {
	timeout   time.Duration
	transport *http.Transport
	health    *health
	ctx       context.Context // ends at Close
	cancel    context.CancelFunc

	// Tests replace the network and the authorities. A nil roots stands for the system's.
	open  func(ctx context.Context, address string) (halfCloser, error)
	roots *x509.CertPool
}

// Request is one request to a site.
type Request struct {
	Site   *directory.Origin
	Method string
	// Target is the path and the query, which the web server gets byte for byte after its base path.
	Target string
	Header http.Header
	// Body is never closed. It may be read until the reply's body is closed, and a Read that is under way may
	// delay Do's return with an error, so it should fail when the request's context ends.
	Body io.Reader
	// Length is that of the body: 0 if there is none, and -1 if it is unknown.
	Length int64
}

func (r Request) hasBody() bool { return r.Body != nil && r.Length != 0 }

// repeatable reports whether the request may be sent again although a web server may have processed it.
func (r Request) repeatable() bool {
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && !r.hasBody()
}

// NewClient returns a client that waits at most timeout, which must be above 0, for a silent web server.
func NewClient(timeout time.Duration, log *slog.Logger) *Client {
	c := &Client{timeout: timeout, open: openTCP}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.health = newHealth(c.ctx, log, c.check)
	c.transport = &http.Transport{
		DialContext:            c.dial,
		DialTLSContext:         c.dial,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
		MaxIdleConns:           256,
		MaxIdleConnsPerHost:    64,
		// Many web servers close after 5 s. Closing first spares a request from meeting that close.
		IdleConnTimeout: 4 * time.Second,
	}
	return c
}

// Close breaks every connection and ends the checks of failed servers.
func (c *Client) Close() {
	c.cancel()
	c.transport.CloseIdleConnections()
	c.health.wait()
}

// Do sends a request to the first of the site's web servers that can be reached. It follows no redirect and does
// not change r.Header. The caller must close the reply's body, which after a 101 is an io.ReadWriteCloser.
// A timeout, here or in a Read of that body, is a net.Error.
func (c *Client) Do(ctx context.Context, r Request) (*http.Response, error) {
	response, err := c.tryServers(ctx, r)
	if err != nil {
		return nil, fmt.Errorf("the origin of %s: %w", cmp.Or(r.Site.Host, r.Site.Prefix.String()), err)
	}
	return response, nil
}

func (c *Client) tryServers(ctx context.Context, r Request) (*http.Response, error) {
	if !strings.HasPrefix(r.Target, "/") || strings.ContainsFunc(r.Target, isSpaceOrControl) {
		return nil, errors.New("the request's target is not a path")
	}
	servers, err := serversOf(r.Site)
	if err != nil {
		return nil, err
	}
	hasBackups := len(servers) > 1
	if hasBackups {
		servers = c.health.workingFirst(servers)
	}
	for i, s := range servers {
		connectTimeout := c.timeout
		if i < len(servers)-1 {
			connectTimeout = c.shortConnectTimeout()
		}
		a := newAttempt(ctx, c.timeout)
		var response *http.Response
		response, err = a.send(c.transport, s, r, connectTimeout)
		if err == nil {
			c.health.markWorking(s)
			rewriteReferences(response.Header, r, s, servers)
			return response, nil
		}
		if ctx.Err() != nil || c.ctx.Err() != nil {
			break
		}
		if hasBackups && a.showsServerDown(err) {
			c.health.markFailed(s, err)
		}
		mayGoOn := neverSent(err) || r.repeatable() && a.unanswered()
		if !mayGoOn {
			break
		}
	}
	return nil, err
}

func isSpaceOrControl(r rune) bool { return r <= ' ' || r == 0x7f }

func (c *Client) shortConnectTimeout() time.Duration { return min(c.timeout/2, maxConnectWithBackup) }

// check reports whether a server answers. It sends a request, since a server that hangs still accepts connections.
func (c *Client) check(ctx context.Context, s server) bool {
	request := Request{Method: http.MethodHead, Target: "/", Header: http.Header{"User-Agent": {"icdnd"}}}
	response, err := newAttempt(ctx, c.timeout).send(c.transport, s, request, c.shortConnectTimeout())
	if err != nil {
		return false
	}
	_ = response.Body.Close() // a reply to HEAD has none
	return true
}
