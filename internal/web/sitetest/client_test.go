package sitetest

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// patience is how long a client waits for one step before the test fails. No test depends on it to pass.
const patience = 25 * time.Second

// client talks to one node's gateway. It writes its requests itself, because Go's client would tidy them.
// Headers are given as lines, such as "Range: bytes=0-99".
type client struct {
	t       *testing.T
	node    string
	address string
	// source is the address that connections come from, or nil for any.
	source net.Addr
}

// from returns a client at another loopback address. It skips the test on a system that has only one.
func (c client) from(ip string) client {
	c.t.Helper()
	probe, err := net.Listen("tcp", ip+":0")
	if err != nil {
		c.t.Skipf("cannot use %s: %v", ip, err)
	}
	daemontest.Must(c.t, probe.Close())
	c.source = &net.TCPAddr{IP: net.ParseIP(ip)}
	return c
}

func (c client) get(target string, headers ...string) reply {
	c.t.Helper()
	return c.begin(http.MethodGet, target, headers...).finish()
}

// send writes all of a request before it reads anything.
func (c client) send(method, target, body string, headers ...string) reply {
	c.t.Helper()
	sent := c.begin(method, target, with(headers, lengthOf(body))...)
	sent.write(body)
	return sent.finish()
}

// begin sends the head of a request on a new connection.
func (c client) begin(method, target string, headers ...string) *call {
	c.t.Helper()
	return c.connect().request(method+" "+target+" HTTP/1.1", headers...)
}

func (c client) connect() *connection {
	c.t.Helper()
	dialer := net.Dialer{LocalAddr: c.source}
	socket, err := dialer.Dial("tcp", c.address)
	daemontest.Must(c.t, err)
	c.t.Cleanup(func() { _ = socket.Close() })
	return &connection{t: c.t, node: c.node, socket: socket.(*net.TCPConn), input: bufio.NewReader(socket)}
}

type connection struct {
	t      *testing.T
	node   string
	socket *net.TCPConn
	input  *bufio.Reader
}

// request sends the head of a request, with the site's Host unless the headers have one.
func (c *connection) request(line string, headers ...string) *call {
	c.t.Helper()
	if headerOf(headers).Get("Host") == "" {
		headers = with(headers, "Host: "+host)
	}
	c.write(line + "\r\n" + strings.Join(headers, "\r\n") + "\r\n\r\n")
	method, _, _ := strings.Cut(line, " ")
	return &call{connection: c, method: method, label: fmt.Sprintf("%.80s at %s", line, c.node)}
}

func (c *connection) write(text string) {
	c.t.Helper()
	c.renewPatience()
	_, err := io.WriteString(c.socket, text)
	daemontest.Must(c.t, err)
}

func (c *connection) renewPatience() { _ = c.socket.SetDeadline(time.Now().Add(patience)) }

// leave closes the connection in the ordinary way, as a browser does when its user goes elsewhere.
func (c *connection) leave() { _ = c.socket.Close() }

// call is a request whose reply the test reads step by step.
type call struct {
	*connection
	method string
	label  string
	// final is nil until the head of the final reply has been read.
	final    *http.Response
	received strings.Builder
}

// nextHead reads the head of the next reply, which may be an interim one.
func (c *call) nextHead() (status int, header http.Header) {
	c.t.Helper()
	c.renewPatience()
	response, err := http.ReadResponse(c.input, &http.Request{Method: c.method}) //nolint:bodyclose // The connection is closed instead.
	if err != nil {
		c.t.Fatalf("%s: no reply: %v", c.label, err)
	}
	if response.StatusCode >= http.StatusOK {
		c.final = response
	}
	return response.StatusCode, response.Header
}

// wantHead ends the test unless the next head has a status, and returns its headers.
func (c *call) wantHead(status int) http.Header {
	c.t.Helper()
	got, header := c.nextHead()
	if got != status {
		c.t.Fatalf("%s: the next status is %d, want %d", c.label, got, status)
	}
	return header
}

func (c *call) awaitFinalHead() {
	c.t.Helper()
	for c.final == nil {
		c.nextHead()
	}
}

// wantNext waits for the next bytes of the body, and ends the test if they are others.
func (c *call) wantNext(part string) {
	c.t.Helper()
	c.awaitFinalHead()
	c.renewPatience()
	got := make([]byte, len(part))
	n, err := io.ReadFull(c.final.Body, got)
	if err != nil || string(got) != part {
		c.t.Fatalf("%s: status %d, and after %d bytes came %s (%v), want %s",
			c.label, c.final.StatusCode, c.received.Len(), brief(string(got[:n])), err, brief(part))
	}
	c.received.Write(got)
}

// finish reads the rest of the reply. A reply may be cut short, but one that hangs ends the test.
func (c *call) finish() reply {
	c.t.Helper()
	c.awaitFinalHead()
	var err error
	for err == nil {
		c.renewPatience()
		_, err = io.CopyN(&c.received, c.final.Body, mib)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatalf("%s: the reply hangs after %d bytes", c.label, c.received.Len())
	}
	return reply{
		t: c.t, label: c.label,
		status: c.final.StatusCode, header: c.final.Header, body: c.received.String(), whole: errors.Is(err, io.EOF),
	}
}

type reply struct {
	t      *testing.T
	label  string
	status int
	header http.Header
	body   string
	// whole is false if the client could tell that the body was cut short.
	whole bool
}

func (r reply) String() string {
	text := fmt.Sprintf("%s gave %d with %s", r.label, r.status, brief(r.body))
	if !r.whole {
		text += ", cut short"
	}
	return fmt.Sprintf("%s (Cache-Status %q)", text, r.header["Cache-Status"])
}

func (r reply) want(body string) {
	r.t.Helper()
	r.wantBoth(http.StatusOK, body)
}

func (r reply) wantBoth(status int, body string) {
	r.t.Helper()
	if r.status != status || r.body != body || !r.whole {
		r.t.Fatalf("%v, want %d with %s", r, status, brief(body))
	}
}

func (r reply) wantStatus(status int) {
	r.t.Helper()
	if r.status != status {
		r.t.Fatalf("%v, want %d", r, status)
	}
}

// wantHeader takes an empty value to mean that the header must be absent.
func (r reply) wantHeader(name, value string) {
	r.t.Helper()
	got := strings.Join(r.header.Values(name), ", ")
	if got != value {
		r.t.Fatalf("%v and %s %q, want %q", r, name, got, value)
	}
}

// wantPart expects the bytes of a file from start up to, and without, end.
func (r reply) wantPart(file string, start, end int) {
	r.t.Helper()
	r.wantBoth(http.StatusPartialContent, file[start:end])
	r.wantHeader("Content-Range", contentRange(start, end, len(file)))
}

// wantPartOrAll also accepts the whole file, which is a lawful answer to a Range.
func (r reply) wantPartOrAll(file string, start, end int) {
	r.t.Helper()
	if r.status == http.StatusOK {
		r.want(file)
		return
	}
	r.wantPart(file, start, end)
}

// wantUnmixed expects one of some versions of a body: all of it, or a start that is visibly cut short.
func (r reply) wantUnmixed(versions ...string) {
	r.t.Helper()
	matches := func(version string) bool {
		return r.body == version || !r.whole && strings.HasPrefix(version, r.body)
	}
	if r.status != http.StatusOK || !slices.ContainsFunc(versions, matches) {
		r.t.Fatalf("%v, which is no version that the web server gave", r)
	}
}

func brief(body string) string {
	if len(body) > 200 {
		return fmt.Sprintf("%d bytes that begin %q", len(body), body[:8])
	}
	return fmt.Sprintf("%q", body)
}

// with returns a copy of some header lines with more added.
func with(lines []string, more ...string) []string { return slices.Concat(lines, more) }

func headerOf(lines []string) http.Header {
	header := http.Header{}
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, strings.TrimSpace(value))
	}
	return header
}

// byteRange returns the header line that asks for the bytes from start up to, and without, end.
func byteRange(start, end int) string { return fmt.Sprintf("Range: bytes=%d-%d", start, end-1) }

func contentRange(start, end, length int) string {
	return fmt.Sprintf("bytes %d-%d/%d", start, end-1, length)
}
