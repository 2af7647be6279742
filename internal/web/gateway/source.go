package gateway

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/icdn-go/icdn/internal/web/httpcache"
)

// source reads a body's bytes from its web server. Where that gives less than the range it was asked for, it
// asks for the rest.
type source struct {
	body *body
	ctx  context.Context
	// at is the offset of the next byte, and end that at which the present reply ends, or -1.
	at, end int64

	// mu guards reply and closed, since close may be called during a Read.
	mu     sync.Mutex
	reply  io.ReadCloser
	closed bool
}

func (s *source) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	if s.reply != nil {
		_ = s.reply.Close()
	}
}

func (s *source) setReply(reply io.ReadCloser, part httpcache.Span) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.reply != nil {
		_ = s.reply.Close()
	}
	if s.closed {
		_ = reply.Close()
	}
	s.reply = reply
	s.at = part.Start
	s.end = part.End
}

func (s *source) Read(into []byte) (int, error) {
	if s.at == s.end {
		if err := s.askForRest(); err != nil {
			return 0, err
		}
	}
	if s.end >= 0 {
		into = into[:min(int64(len(into)), s.end-s.at)]
	}
	n, err := s.reply.Read(into)
	s.at += int64(n)
	if s.at == s.end {
		err = nil
	}
	return n, err
}

func (s *source) askForRest() error {
	offset := s.at
	if offset >= s.body.progress().Length {
		return io.EOF
	}
	if err := s.open(s.ctx, offset); err != nil {
		return err
	}
	if s.at != offset {
		return errStartAgain
	}
	return nil
}

func (s *source) skipTo(offset int64) error {
	_, err := io.CopyN(io.Discard, s, offset-s.at)
	return err
}

// open asks for a further reply, with the headers of the request that got the first. It starts at an offset if
// the web server agrees, and else at 0. There is no If-Range, which would let it leave out what is compared here.
func (s *source) open(ctx context.Context, offset int64) error {
	b := s.body
	b.mu.Lock()
	first, complete := b.manifest, b.isCompleteLocked()
	b.mu.Unlock()
	sent := b.header.Clone()
	if offset > 0 {
		sent.Set("Range", fmt.Sprintf("bytes=%d-", offset))
	}
	response, err := b.egress.get(ctx, b.visit, sent) //nolint:bodyclose // The source closes it.
	if err != nil {
		return err
	}
	m, part := describe(b.resource, sent, response, time.Now())
	// Once every digest is known, the bytes themselves are the proof.
	likeness := first.Compare(m)
	isSame := m.Shared && (likeness == httpcache.Same || likeness == httpcache.Alike && complete)
	isWhole := part.Start == 0 && part.End == m.Length
	if isSame && (part.Start == offset || isWhole) {
		if part.Start != offset {
			b.giveUpRanges()
		}
		s.setReply(response.Body, part)
		return nil
	}
	_ = response.Body.Close()
	switch {
	case m.Status >= http.StatusInternalServerError && m.Status != first.Status:
		return b.blame(fmt.Errorf("it answered %s for the rest of a body", response.Status))
	case offset > 0 && (isSame || m.Status != http.StatusOK):
		b.giveUpRanges()
		return s.open(ctx, 0)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.retireLocked(errGone)
	return errGone
}

func (b *body) giveUpRanges() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.hasRanges = false
}
