package front

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"time"
)

// awaitProbe returns when the connection of a request has seen its client's half-close and sent its probe.
func awaitProbe(r *http.Request) {
	conn := r.Context().Value(connKey{}).(*http1Conn)
	for r.Context().Err() == nil {
		conn.writeMu.Lock()
		silence := conn.output.silence
		conn.writeMu.Unlock()
		if silence > 2*conn.socket.timeouts.probe {
			return
		}
		time.Sleep(time.Millisecond)
	}
	panic(http.ErrAbortHandler)
}

func TestHalfClosedClientGetsItsReply(t *testing.T) {
	large := strings.Repeat("x", 100_000)
	handler := func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		awaitProbe(r)
		if r.URL.Path == "/hints" {
			w.WriteHeader(http.StatusEarlyHints)
			awaitProbe(r)
		}
		if r.URL.Path == "/length" {
			w.Header().Set("Content-Length", "100002")
			w.Header().Set("Via", "a field for the probe to precede")
		}
		flush(w, large)
		awaitProbe(r)
		flush(w, "<"+string(body)+">")
		awaitProbe(r)
	}
	for _, c := range []struct {
		name, request, echo string
		statuses            []int
	}{
		{"chunks", get, "", []int{200}},
		{"a length", "GET /length HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n", "", []int{200}},
		{"HTTP 1.0", "GET / HTTP/1.0\r\n\r\n", "", []int{200}},
		{"a body", "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi", "hi", []int{200}},
		{"a chunked body", "POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nh\r\n0\r\n\r\n", "h", []int{200}},
		{"a pipeline", get + get + get, "", []int{200, 200, 200}},
		{"early hints", "GET /hints HTTP/1.1\r\nHost: a\r\n\r\n", "", []int{103, 200}},
	} {
		onBoth(t, c.name, func(t *testing.T, protocol string) {
			client := onLoopback(t, protocol, eager(), handler).send(c.request)
			client.finishSending()
			for _, status := range c.statuses {
				if status == http.StatusOK {
					client.expect(status, large+"<"+c.echo+">")
				} else {
					client.expect(status, "")
				}
			}
			if rest, err := io.ReadAll(client.in); len(rest) > 0 || err != nil {
				t.Errorf("the replies were followed by %q, %v", rest, err)
			}
		})
	}
}

func TestClientThatHasGoneIsNoticedWhileTheHandlerIsSilent(t *testing.T) {
	for _, c := range []struct {
		name, request string
		// begin is what the handler does before it waits, and last the end of what the client then gets.
		begin func(http.ResponseWriter)
		last  string
		// unprobed is set if the reply has no room for a probe.
		unprobed, reset bool
	}{
		{name: "a long poll", request: get},
		{name: "a pipeline", request: get + get},
		{name: "an unread body", request: "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nsome"},
		{name: "early hints", request: get, begin: func(w http.ResponseWriter) { w.WriteHeader(103) }, last: "\r\n\r\n"},
		{name: "an event stream", request: get, begin: func(w http.ResponseWriter) { flush(w, "event") }, last: "event\r\n"},
		{name: "HTTP 1.0", request: "GET / HTTP/1.0\r\n\r\n", begin: func(w http.ResponseWriter) { flush(w, "event") }, last: "event", unprobed: true},
		{name: "a reset", request: "GET / HTTP/1.0\r\n\r\n", begin: func(w http.ResponseWriter) { flush(w, "event") }, last: "event", reset: true},
	} {
		onBoth(t, c.name, func(t *testing.T, protocol string) {
			limits := eager()
			if c.unprobed {
				limits.halfClosed = 10 * limits.watch
			}
			waiting := make(chan struct{}, 2)
			ended := make(chan struct{}, 2)
			r := onLoopback(t, protocol, limits, func(w http.ResponseWriter, r *http.Request) {
				if c.begin != nil {
					c.begin(w)
				}
				waiting <- struct{}{}
				<-r.Context().Done()
				ended <- struct{}{}
			})
			client := r.send(c.request)
			r.await("the handler", waiting)
			client.skipTo(c.last) // With input unread, a close would be a reset.
			if c.reset {
				must(t, client.tcp.(*net.TCPConn).SetLinger(0))
			}
			_ = client.Close()
			r.await("the request to end", ended)
			r.eventually("the socket to close", func() bool { return r.openSockets() == 0 })
		})
	}
}

func TestReaderOfSingleBytesLosesNothing(t *testing.T) {
	near, far := net.Pipe()
	go func() {
		_, _ = io.WriteString(far, "text")
		_ = far.Close()
	}()
	limits := eager()
	socket := newSocket(near, &limits, func(*socket) {})
	conn := &http1Conn{Conn: socket, socket: socket, state: http.StateActive}
	got, err := io.ReadAll(iotest.OneByteReader(conn))
	if string(got) != "text" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
