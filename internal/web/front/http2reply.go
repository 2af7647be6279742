package front

import (
	"io"
	"net/http"
	"slices"
	"sync"
	"time"
)

// http2Piece is the least that a client must take of a stream in timeouts.stall. It is HTTP/2's usual frame.
const http2Piece = 16 << 10

// http2Reply is the ResponseWriter of an HTTP/2 request. A client can hold up one stream by flow control
// while the socket is free, so each stream has timers of its own.
type http2Reply struct {
	http.ResponseWriter
	socket *socket
	// unflushed is whether net/http may be holding some of the reply's body.
	unflushed bool

	mu      sync.Mutex
	writing stallTimer
	reading stallTimer
	// finished is set when the handler has returned, after which the ResponseWriter must not be touched.
	finished bool
}

// stallTimer bounds one read or write at a time.
type stallTimer struct {
	timer *time.Timer
	// socketWaits is the socket's count of waits when the timer was last set.
	socketWaits uint64
	running     bool
}

// http2Body is a request's body, with a bound on each wait for it.
type http2Body struct {
	io.ReadCloser
	reply *http2Reply
}

func (b http2Body) Read(p []byte) (int, error) {
	b.reply.start(&b.reply.reading)
	defer b.reply.stop(&b.reply.reading)
	return b.ReadCloser.Read(p)
}

func serveHTTP2(handler http.Handler, socket *socket, w http.ResponseWriter, r *http.Request) {
	reply := &http2Reply{ResponseWriter: w, socket: socket}
	if r.ContentLength != 0 {
		r.Body = http2Body{r.Body, reply}
	}
	defer reply.finish()
	handler.ServeHTTP(reply, r)
	if reply.unflushed {
		reply.Flush() // Left to net/http, this write would have no bound.
	}
}

func (w *http2Reply) finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.finished = true
}

func (w *http2Reply) start(t *stallTimer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	t.running = true
	t.socketWaits = w.socket.waits.Load()
	if t.timer == nil {
		t.timer = time.AfterFunc(w.socket.timeouts.stall, func() { w.expire(t) })
	} else {
		t.timer.Reset(w.socket.timeouts.stall)
	}
}

func (w *http2Reply) stop(t *stallTimer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	t.running = false
	t.timer.Stop()
}

// expire resets the stream, unless it may only have been waiting its turn on a slow socket. The socket
// has a bound of its own.
func (w *http2Reply) expire(t *stallTimer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.finished || !t.running {
		return
	}
	waits := w.socket.waits.Load()
	if waits != t.socketWaits {
		t.socketWaits = waits
		t.timer.Reset(w.socket.timeouts.stall)
		return
	}
	_ = http.NewResponseController(w.ResponseWriter).SetWriteDeadline(time.Unix(1, 0)) // HTTP/2 always has this.
}

func (w *http2Reply) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *http2Reply) Write(p []byte) (written int, err error) {
	if len(p) == 0 {
		return w.ResponseWriter.Write(p)
	}
	w.unflushed = true
	defer w.stop(&w.writing)
	for piece := range slices.Chunk(p, http2Piece) {
		w.start(&w.writing)
		n, err := w.ResponseWriter.Write(piece)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

func (w *http2Reply) Flush() { _ = w.FlushError() }

func (w *http2Reply) FlushError() error {
	w.unflushed = false
	w.start(&w.writing)
	defer w.stop(&w.writing)
	return http.NewResponseController(w.ResponseWriter).Flush()
}
