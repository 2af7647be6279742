// Package logqueue stands between a log and a destination that may be slow, such as a pipe that nobody
// reads. Whoever logs never waits. Lines that do not fit are lost, and the log says how many.
package logqueue

import (
	"bytes"
	"io"
	"sync"
	"time"
)

// retryInterval is how soon a destination that has refused a write is told of the loss.
const retryInterval = time.Second

// Options are a queue's settings.
type Options struct {
	// MaxBytes bounds the lines that wait. As many again may be in the write that is under way.
	MaxBytes int
	// Pause follows each write, so that a busy log is written in large pieces. It may be 0.
	Pause time.Duration
	// LossNotice returns the line, with its newline, that stands in the log for those that were lost.
	LossNotice func(lost int) []byte
}

// Queue is an io.Writer of whole lines. Its methods are safe for concurrent use.
type Queue struct {
	out     io.Writer
	options Options
	wake    chan struct{}
	closing chan struct{}
	ended   chan struct{}

	closeOnce sync.Once

	mu      sync.Mutex
	waiting []byte
	// overflowed counts the lines that came after those in waiting, and did not fit.
	overflowed int

	// These belong to the goroutine that writes.
	spare   []byte
	refused int  // lines that the destination has refused and has not been told of
	midLine bool // the destination has the start of a line without its end
}

// New starts a queue. Close ends it.
func New(out io.Writer, options Options) *Queue {
	q := &Queue{
		out:     out,
		options: options,
		wake:    make(chan struct{}, 1),
		closing: make(chan struct{}),
		ended:   make(chan struct{}),
	}
	go q.run()
	return q
}

// Write queues whole lines or counts them as lost. It never waits for the destination and never fails.
func (q *Queue) Write(lines []byte) (int, error) {
	q.mu.Lock()
	// After one line is lost, shorter ones are too, so that the notice stands where the gap is.
	if q.overflowed > 0 || len(q.waiting)+len(lines) > q.options.MaxBytes {
		q.overflowed += countLines(lines)
	} else {
		q.waiting = append(q.waiting, lines...)
	}
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
	return len(lines), nil
}

// Close waits until the lines so far are written, but no longer than patience. If it gives up, the queue's
// goroutine ends once the destination's Write returns.
func (q *Queue) Close(patience time.Duration) {
	q.closeOnce.Do(func() { close(q.closing) })
	select {
	case <-q.ended:
	case <-time.After(patience):
	}
}

func (q *Queue) run() {
	defer close(q.ended)
	for q.awaitWork() {
		q.writeWaiting()
		select {
		case <-time.After(q.options.Pause):
		case <-q.closing:
		}
	}
	q.writeWaiting()
}

// awaitWork returns false once the queue is closing.
func (q *Queue) awaitWork() bool {
	var retry <-chan time.Time
	if q.refused > 0 {
		retry = time.After(retryInterval)
	}
	select {
	case <-q.wake:
	case <-retry:
	case <-q.closing:
		return false
	}
	return true
}

func (q *Queue) writeWaiting() {
	q.mu.Lock()
	lines := q.waiting
	overflowed := q.overflowed
	q.waiting = q.spare[:0]
	q.overflowed = 0
	q.mu.Unlock()

	q.refused = q.report(q.refused)
	if q.refused > 0 {
		q.refused += countLines(lines) + overflowed
	} else {
		unwritten := q.write(lines)
		q.refused = q.report(unwritten + overflowed)
	}
	q.spare = lines
}

// report tells the destination of lost lines. It returns their number if it could not, and else 0.
func (q *Queue) report(lost int) (unreported int) {
	if lost == 0 {
		return 0
	}
	notice := q.options.LossNotice(lost)
	if q.midLine {
		notice = append([]byte{'\n'}, notice...)
	}
	if q.write(notice) > 0 {
		return lost
	}
	return 0
}

// write returns the number of lines that the destination did not take whole.
func (q *Queue) write(lines []byte) (unwritten int) {
	if len(lines) == 0 {
		return 0
	}
	written, _ := q.out.Write(lines) // The count shows a failure, and there is nowhere to tell its cause.
	if written > 0 {
		q.midLine = lines[written-1] != '\n'
	}
	return countLines(lines[written:])
}

func countLines(text []byte) int { return bytes.Count(text, []byte{'\n'}) }
