package front

import (
	"cmp"
	"io"
	"maps"
	"net/http"
	"sync/atomic"
)

// largeWrite is the size above which a write, with the reply's head, may not fit in net/http's buffer.
const largeWrite = 2 << 10

// framing is how a client finds the end of a reply's body.
type framing int

const (
	undecided framing = iota
	byLength
	byChunks
	byClose
)

func framingOf(r *http.Request, status int, header http.Header) framing {
	bodiless := r.Method == http.MethodHead || status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
	switch {
	case bodiless || len(header["Content-Length"]) > 0:
		return byLength
	case r.ProtoAtLeast(1, 1) && header.Get("Transfer-Encoding") != "identity":
		return byChunks
	}
	return byClose
}

// http1Reply is the ResponseWriter of an HTTP/1 request.
type http1Reply struct {
	http.ResponseWriter
	conn    *http1Conn
	request *http.Request
	body    *http1Body // nil if the request has none
	header  http.Header
	framing framing
}

// http1Body notes whether a request's body has been read to its end.
type http1Body struct {
	io.Reader
	ended atomic.Bool
}

func (b *http1Body) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if err == io.EOF {
		b.ended.Store(true)
	}
	return n, err
}

// Close leaves the body to be closed after the handler. To do so now would wait for more of it.
func (b *http1Body) Close() error { return nil }

func serveHTTP1(handler http.Handler, conn *http1Conn, w http.ResponseWriter, r *http.Request) {
	reply := &http1Reply{ResponseWriter: w, conn: conn, request: r, header: conn.spareHeader}
	conn.spareHeader = nil
	if reply.header == nil {
		reply.header = http.Header{}
	}
	if r.Body != http.NoBody {
		reply.body = &http1Body{Reader: r.Body}
		r.Body = reply.body
	}
	aborted := true
	defer func() { reply.finish(aborted) }()
	handler.ServeHTTP(reply, r)
	aborted = false
}

func (w *http1Reply) finish(aborted bool) {
	if aborted && w.framing == byClose {
		w.conn.socket.reset()
	}
	if w.bodyRemains() {
		w.Header().Set("Connection", "close") // This is for a handler that has written nothing.
		w.conn.endReads()
	}
	if w.framing != byLength {
		// net/http may still need the map, for trailers or for a head that the handler has not written.
		maps.Copy(w.ResponseWriter.Header(), w.header)
	} else if len(w.header) <= maxKeptFields {
		clear(w.header)
		w.conn.spareHeader = w.header
	}
	w.header = http.Header{} // A late call of Header must not reach the next reply.
}

func (w *http1Reply) bodyRemains() bool { return w.body != nil && !w.body.ended.Load() }

func (w *http1Reply) Header() http.Header { return w.header }

func (w *http1Reply) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *http1Reply) WriteHeader(status int) {
	if w.framing != undecided {
		w.ResponseWriter.WriteHeader(status) // It logs the mistake.
		return
	}
	inner := w.ResponseWriter.Header()
	if isInterim(status) {
		maps.Copy(inner, w.header)
		w.ResponseWriter.WriteHeader(status)
		clear(inner)
		return
	}
	w.framing = framingOf(w.request, status, w.header)
	if w.framing == byClose {
		w.conn.socket.resetOnClose(true) // The connection's Close undoes this once the reply is whole.
	}
	// The rest of the body may never be read, and must not be taken for another request.
	if w.bodyRemains() && status != http.StatusSwitchingProtocols {
		w.header.Set("Connection", "close")
	}
	// With a request's body, the next write could still be a 100 Continue and not this head.
	if w.framing == byLength && w.body == nil && status >= http.StatusOK {
		w.conn.setFields(w.header, inner)
	} else {
		maps.Copy(inner, w.header)
	}
	w.ResponseWriter.WriteHeader(status)
}

func isInterim(status int) bool {
	return status < http.StatusOK && status != http.StatusSwitchingProtocols
}

func (w *http1Reply) ensureHeader() {
	if w.framing == undecided {
		w.WriteHeader(http.StatusOK)
	}
}

// Write sends a large p at once, in one system call with what came before it. By itself net/http would
// send 4 KiB first and then the rest.
func (w *http1Reply) Write(p []byte) (int, error) {
	w.ensureHeader()
	if len(p) <= largeWrite {
		return w.ResponseWriter.Write(p)
	}
	w.conn.socket.gather()
	n, err := w.ResponseWriter.Write(p)
	flushErr := w.FlushError()
	releaseErr := w.conn.socket.release()
	return n, cmp.Or(err, flushErr, releaseErr)
}

func (w *http1Reply) Flush() { _ = w.FlushError() }

func (w *http1Reply) FlushError() error {
	w.ensureHeader()
	err := http.NewResponseController(w.ResponseWriter).Flush()
	if err == nil && w.framing == byChunks {
		w.conn.expect(chunkSize)
	}
	return err
}
