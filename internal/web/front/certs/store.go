// Package certs holds the gateway's TLS certificates. It chooses one for each handshake by the name that the
// client asks for, and follows changes of their files.
package certs

import (
	"context"
	"crypto/tls"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// pollInterval is how often the files are read.
const pollInterval = 2 * time.Second

// Store has the certificates in force. Set must be called first. Its methods are safe for concurrent use.
type Store struct {
	index atomic.Pointer[index]

	mu    sync.Mutex
	pairs []Pair
	// problems has, for each pair, the error that was logged last, or "" if its files are good.
	problems []string
}

// Set replaces all the certificates. The first is the default.
func (s *Store) Set(pairs []Pair) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pairs = slices.Clone(pairs)
	s.problems = make([]string, len(pairs))
	s.index.Store(newIndex(s.pairs))
}

// Choose is for tls.Config.GetCertificate. It takes a certificate that the client can use and that has the
// exact name, or else a wildcard for it. If none has the name, it takes the first that the client can use.
// It waits for no lock and no file.
func (s *Store) Choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	return s.index.Load().choose(hello)
}

// Watch follows the files until ctx ends. While a pair's files are broken or do not match, as in the middle
// of a renewal, its old certificate stays in force.
func (s *Store) Watch(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			s.refresh(log)
		}
	}
}

func (s *Store) refresh(log *slog.Logger) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var renewed []Pair
	for i, old := range s.pairs {
		pair, err := old.reload()
		if err != nil {
			if err.Error() != s.problems[i] {
				log.Warn("cannot use a certificate's files; keeping the old certificate", "cause", err)
			}
			s.problems[i] = err.Error()
			continue
		}
		s.problems[i] = ""
		if pair != old {
			s.pairs[i] = pair
			renewed = append(renewed, pair)
		}
	}
	if len(renewed) > 0 {
		s.index.Store(newIndex(s.pairs))
	}
	for _, pair := range renewed {
		log.Info("using a new certificate", "file", pair.files.Cert, "expires", pair.certificate.Leaf.NotAfter)
	}
}
