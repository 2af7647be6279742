package webserver

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"
)

// attempt is one request to one server.
type attempt struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	timeout time.Duration
	// silence runs while the web server is what the request waits for, until the reply's head has come.
	silence *watchdog
	upload  *upload // nil without a body

	// replySilence takes over from silence once the reply has begun.
	replySilence                *watchdog
	connected, reused, answered atomic.Bool
}

func newAttempt(ctx context.Context, timeout time.Duration) *attempt {
	a := &attempt{timeout: timeout}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	a.silence = newWatchdog(timeout, a.cancel)
	a.replySilence = newWatchdog(timeout, a.cancel)
	return a
}

// send may be called once. The attempt's context ends with an error here, or else with the reply's body.
func (a *attempt) send(transport *http.Transport, s server, r Request, connectTimeout time.Duration) (*http.Response, error) {
	response, err := transport.RoundTrip(a.newRequest(s, r, connectTimeout))
	a.silence.retire()
	if a.upload != nil {
		a.upload.decide(false)
	}
	if err != nil {
		err = explain(a.ctx, err)
		a.cancel(nil)
		return nil, err
	}
	if _, upgraded := response.Body.(io.ReadWriteCloser); upgraded {
		a.cancel(nil) // the connection no longer depends on the context
		return response, nil
	}
	body := &replyBody{source: response.Body, ctx: a.ctx, cancel: a.cancel, silence: a.replySilence}
	if isEventStream(response.Header) {
		body.silence.retire()
	}
	response.Body = body
	return response, nil
}

func (a *attempt) newRequest(s server, r Request, connectTimeout time.Duration) *http.Request {
	way := route{server: s, upgrade: r.Header.Get("Upgrade") != "", timeout: connectTimeout}
	address, unwanted := requestURL(way, r.Target)
	request := &http.Request{Method: r.Method, URL: address, Host: s.host, Header: outgoingHeader(r.Header), ProtoMajor: 1, ProtoMinor: 1}
	if r.hasBody() {
		a.upload = newUpload(a, r)
		request.Body = a.upload
		request.ContentLength = r.Length
	}
	ctx := context.WithValue(a.ctx, routeKey{}, way)
	return request.WithContext(httptrace.WithClientTrace(ctx, a.trace(unwanted)))
}

// requestURL returns a URL whose target net/http sends without escaping it again. That package can send a path
// that starts with // unchanged only after a scheme and a host. Those are returned as unwanted, and the
// connection takes them out again.
func requestURL(way route, target string) (address *url.URL, unwanted string) {
	s := way.server
	path, query, hasQuery := strings.Cut(s.basePath+target, "?")
	address = &url.URL{Scheme: s.scheme, Host: way.poolName(), Opaque: path, RawQuery: query, ForceQuery: hasQuery}
	if strings.HasPrefix(path, "//") {
		address.Opaque = "//" + s.host + path
		unwanted = s.scheme + "://" + s.host
	}
	return address, unwanted
}

// outgoingHeader returns a copy of a header that net/http will neither add to nor take as leave to repeat a POST.
func outgoingHeader(header http.Header) http.Header {
	outgoing := http.Header{"User-Agent": {""}}
	for name, values := range header {
		if name == "Idempotency-Key" || name == "X-Idempotency-Key" {
			name = strings.ToLower(name) // net/http looks only for the usual spelling
		}
		outgoing[name] = slices.Clone(values)
	}
	return outgoing
}

func (a *attempt) trace(unwanted string) *httptrace.ClientTrace {
	return &httptrace.ClientTrace{
		// Connecting has its own timeout. It happens again if an idle connection turns out to be closed.
		GetConn: func(string) { a.silence.stop() },
		GotConn: func(info httptrace.GotConnInfo) {
			a.connected.Store(true)
			a.reused.Store(info.Reused)
			a.silence.start()
			if conn, isHTTP1 := info.Conn.(*http1Conn); isHTTP1 && unwanted != "" {
				conn.unwanted.Store(&unwanted)
			}
		},
		GotFirstResponseByte: func() { a.answered.Store(true) },
		Got100Continue: func() {
			if a.upload != nil {
				a.upload.decide(true)
			}
		},
	}
}

// unanswered reports whether the server had the request, through no fault of the client's, and sent no byte.
func (a *attempt) unanswered() bool {
	clientFailed := a.upload != nil && a.upload.failed.Load()
	return a.connected.Load() && !a.answered.Load() && !clientFailed
}

// showsServerDown reports whether the attempt's error is a reason to skip the server. The end of a connection
// that had been idle is none, since working servers close those.
func (a *attempt) showsServerDown(err error) bool {
	_, timedOut := errors.AsType[timeoutError](err)
	return neverSent(err) || a.unanswered() && (timedOut || !a.reused.Load())
}

func isEventStream(header http.Header) bool {
	mediaType, _, _ := strings.Cut(header.Get("Content-Type"), ";")
	return strings.EqualFold(strings.TrimSpace(mediaType), "text/event-stream")
}
