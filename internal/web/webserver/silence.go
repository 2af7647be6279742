package webserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

// timeoutError is a net.Error that says what did not happen, and for how long.
type timeoutError struct {
	what  string
	after time.Duration
}

func (e timeoutError) Error() string { return fmt.Sprintf("timeout: %s for %v", e.what, e.after) }
func (timeoutError) Timeout() bool   { return true }
func (timeoutError) Temporary() bool { return true }

// explain returns the timeout that cancelled a request in place of the error that followed from it.
func explain(ctx context.Context, err error) error {
	if timeout, found := errors.AsType[timeoutError](context.Cause(ctx)); found {
		return timeout
	}
	return err
}

// watchdog cancels a request when it has run for a whole timeout without being stopped. It is safe for concurrent use.
type watchdog struct {
	timeout time.Duration
	cancel  context.CancelCauseFunc

	mu      sync.Mutex
	timer   *time.Timer // nil until the first start
	retired bool
}

func newWatchdog(timeout time.Duration, cancel context.CancelCauseFunc) *watchdog {
	return &watchdog{timeout: timeout, cancel: cancel}
}

// start counts from zero.
func (w *watchdog) start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	switch {
	case w.retired:
	case w.timer == nil:
		w.timer = time.AfterFunc(w.timeout, w.expire)
	default:
		w.timer.Reset(w.timeout)
	}
}

// postpone counts from zero if the watchdog is running.
func (w *watchdog) postpone() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil && w.timer.Stop() {
		w.timer.Reset(w.timeout)
	}
}

func (w *watchdog) expire() {
	w.cancel(timeoutError{what: "the web server was silent", after: w.timeout})
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Stop()
	}
}

// retire stops the watchdog, and makes it ignore every later start.
func (w *watchdog) retire() {
	w.mu.Lock()
	w.retired = true
	w.mu.Unlock()
	w.stop()
}

// replyBody bounds the time of each Read. Close may be called during a Read, and ends it.
type replyBody struct {
	source  io.ReadCloser
	ctx     context.Context
	cancel  context.CancelCauseFunc
	silence *watchdog
}

func (b *replyBody) Read(p []byte) (int, error) {
	b.silence.start()
	n, err := b.source.Read(p)
	b.silence.stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = explain(b.ctx, err)
	}
	return n, err
}

func (b *replyBody) Close() error {
	b.cancel(nil)
	// Nothing is left to lose, and the only error to expect is the cancellation above.
	_ = b.source.Close()
	return nil
}
