// Package logging makes the daemon's loggers.
package logging

import (
	"context"
	"io"
	"log"
	"log/slog"
	"strings"
	"sync"
	"time"
)

const (
	// Each message is logged at most burst times in a window.
	burst       = 30
	window      = 10 * time.Second
	maxMessages = 256
)

// New returns a logger of key=value lines, or of JSON. It holds back a message that repeats too
// often, and gives the count as "suppressed" with the next one that it lets through.
func New(out io.Writer, level slog.Leveler, asJSON bool) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	var handler slog.Handler = slog.NewTextHandler(out, options)
	if asJSON {
		handler = slog.NewJSONHandler(out, options)
	}
	return slog.New(limited{handler, &tallies{byMessage: map[string]tally{}}})
}

type tally struct {
	since              time.Time
	logged, suppressed int
}

type tallies struct {
	sync.Mutex
	byMessage map[string]tally
}

type limited struct {
	slog.Handler
	tallies *tallies
}

func (l limited) WithAttrs(attrs []slog.Attr) slog.Handler {
	return limited{l.Handler.WithAttrs(attrs), l.tallies}
}

func (l limited) WithGroup(name string) slog.Handler {
	return limited{l.Handler.WithGroup(name), l.tallies}
}

func (l limited) Handle(ctx context.Context, record slog.Record) error {
	suppressed, pass := l.tallies.admit(record.Message, record.Time)
	if !pass {
		return nil
	} else if suppressed > 0 {
		record = record.Clone()
		record.AddAttrs(slog.Int("suppressed", suppressed))
	}
	return l.Handler.Handle(ctx, record)
}

func (all *tallies) admit(message string, now time.Time) (suppressed int, pass bool) {
	all.Lock()
	defer all.Unlock()
	t, known := all.byMessage[message]
	if !known && len(all.byMessage) >= maxMessages {
		message = "" // a plug-in that puts its values in the message shares one allowance
		t = all.byMessage[message]
	}
	if now.Sub(t.since) >= window {
		suppressed, t = t.suppressed, tally{since: now}
	}
	if pass = t.logged < burst; pass {
		t.logged++
	} else {
		t.suppressed++
	}
	all.byMessage[message] = t
	return suppressed, pass
}

// ForHTTP adapts a logger to net/http, whose complaints are about clients unless they report a panic.
func ForHTTP(logger *slog.Logger) *log.Logger { return log.New(httpWriter{logger}, "", 0) }

type httpWriter struct{ logger *slog.Logger }

func (w httpWriter) Write(line []byte) (int, error) {
	level, text := slog.LevelDebug, strings.TrimSpace(string(line))
	if strings.Contains(text, "panic serving") {
		level = slog.LevelError
	}
	w.logger.Log(context.Background(), level, "HTTP trouble", "cause", text)
	return len(line), nil
}
