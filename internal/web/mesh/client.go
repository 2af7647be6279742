package mesh

import (
	"context"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// HTTP/2 holds up to a window of a reply for a client that reads slowly, and a long path is only
	// filled by a large window. So maxWide requests at a time get a wide one, and the others, which
	// are then many, a narrow one.
	wideWindow   = 8 << 20
	narrowWindow = 512 << 10
	maxWide      = 8
	// A request that has no answer after longPollTime no longer counts among those.
	longPollTime = 2 * time.Second

	// smallBody is the largest request body for which a silent node is not waited for.
	smallBody = 64 << 10
)

// URL returns the base of the URLs that reach a node.
func URL(node string) string { return "https://x" + hex.EncodeToString([]byte(node)) }

func nodeIn(host string) string {
	name, _ := hex.DecodeString(host[1:]) // URL made it.
	return string(name)
}

// DialError says that a node could not be reached, so the request was not sent.
type DialError struct{ cause error }

func (e *DialError) Error() string { return fmt.Sprint("no connection: ", e.cause) }

// ErrSilent says that a node fell silent before it answered. It may have got the request.
var ErrSilent = errors.New("it has fallen silent")

func (m *Mesh) newTransport(window int) *http.Transport {
	return &http.Transport{
		DialTLSContext: m.dialer("h2"), ForceAttemptHTTP2: true, HTTP2: http2Config(window),
		IdleConnTimeout: time.Hour, DisableCompression: true, MaxConnsPerHost: 2,
	}
}

// RoundTrip implements http.RoundTripper. A request gives up on a silent node within seconds, so that
// another can be tried. A reply that has begun, or a large upload, cannot go elsewhere and waits longer.
func (m *Mesh) RoundTrip(request *http.Request) (*http.Response, error) {
	node := nodeIn(request.URL.Hostname())
	if m.isSilent(node) {
		if request.Body != nil {
			_ = request.Body.Close()
		}
		return nil, &DialError{ErrSilent}
	}
	if request.Header.Get("Upgrade") != "" {
		return m.exclusive.RoundTrip(request)
	}
	transport, release := m.chooseTransport()
	ctx, cancel := context.WithCancelCause(request.Context())
	finish := sync.OnceFunc(func() {
		cancel(nil)
		release()
	})
	if request.ContentLength >= 0 && request.ContentLength <= smallBody {
		defer m.Watch(node, func() { cancel(ErrSilent) })()
	}
	longPoll := time.AfterFunc(longPollTime, release)
	response, err := transport.RoundTrip(request.WithContext(ctx))
	longPoll.Stop()
	if err != nil {
		if cause := context.Cause(ctx); errors.Is(cause, ErrSilent) && !errors.As(err, new(*DialError)) {
			err = cause
		}
		finish()
		return nil, err
	}
	if needsNoWideWindow(response) {
		release()
	}
	response.Body = finishingBody{response.Body, finish}
	return response, nil
}

// needsNoWideWindow reports whether a reply is short or comes in a trickle. It may stay open for long,
// and is not to keep downloads from the wide connection.
func needsNoWideWindow(response *http.Response) bool {
	short := response.ContentLength >= 0 && response.ContentLength <= narrowWindow
	return short || strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream")
}

func (m *Mesh) chooseTransport() (transport *http.Transport, release func()) {
	select {
	case m.wideInUse <- struct{}{}:
		return m.wide, sync.OnceFunc(func() { <-m.wideInUse })
	default:
		return m.narrow, func() {}
	}
}

type finishingBody struct {
	io.ReadCloser
	finish func()
}

func (b finishingBody) Close() error {
	defer b.finish()
	return b.ReadCloser.Close()
}

// Watch calls onSilence if a node falls silent before stop is called.
func (m *Mesh) Watch(node string, onSilence func()) (stop func()) {
	done := make(chan struct{})
	timer := time.AfterFunc(checkInterval, func() {
		for !m.isSilent(node) {
			select {
			case <-done:
				return
			case <-time.After(checkInterval):
			}
		}
		onSilence()
	})
	return sync.OnceFunc(func() {
		timer.Stop()
		close(done)
	})
}

// isSilent judges by the proved streams, since the others end by themselves.
func (m *Mesh) isSilent(node string) (silent bool) {
	m.node.Do(func() {
		silent = slices.ContainsFunc(m.dialled[node], func(s *stream) bool { return s.proved.Load() && s.isSilent() })
	})
	return silent
}

func (m *Mesh) forgetDialled(gone *stream) {
	left := slices.DeleteFunc(m.dialled[gone.dialled.Name], func(s *stream) bool { return s == gone })
	m.dialled[gone.dialled.Name] = left
	if len(left) == 0 {
		delete(m.dialled, gone.dialled.Name)
	}
}

func (m *Mesh) dialer(protocol string) func(context.Context, string, string) (net.Conn, error) {
	return func(ctx context.Context, _, hostPort string) (net.Conn, error) {
		host, _, _ := net.SplitHostPort(hostPort)
		raw := m.open(nodeIn(host))
		if raw == nil {
			return nil, &DialError{errors.New("it is not in the directory, or too many streams are open")}
		}
		ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
		defer cancel()
		conn := tls.Client(raw, m.tlsConfig(nodeIn(host), protocol))
		if err := conn.HandshakeContext(ctx); err != nil {
			return nil, &DialError{errors.Join(err, raw.Close())}
		}
		markProved(raw)
		return conn, nil
	}
}

func (m *Mesh) open(name string) (conn net.Conn) {
	node := m.node.Directory().Node(name)
	m.node.Do(func() {
		switch {
		case m.closed || len(m.streams) >= maxStreams:
		case name == m.node.Name && len(m.accepted) < acceptQueue:
			var far net.Conn
			conn, far = net.Pipe()
			m.accepted <- far
		case name != m.node.Name && node != nil:
			conn = m.newStream(streamKey{m.node.Dial(node.Address), m.node.Engine.Rand().Uint64()}, node)
		}
	})
	return conn
}
