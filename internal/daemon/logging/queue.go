package logging

import (
	"bytes"
	"io"
	"log/slog"

	"github.com/icdn-go/icdn/internal/support/logqueue"
)

const maxQueuedBytes = 1 << 20

// NewQueue returns the output for a node's logger. A node logs with its engine's lock held, so it must
// never write to out itself.
func NewQueue(out io.Writer, asJSON bool) *logqueue.Queue {
	notice := func(lost int) []byte {
		var line bytes.Buffer
		New(&line, slog.LevelWarn, asJSON).Warn("log lines were lost, since the log's reader did not take them", "lost", lost)
		return line.Bytes()
	}
	return logqueue.New(out, logqueue.Options{MaxBytes: maxQueuedBytes, LossNotice: notice})
}
