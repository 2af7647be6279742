package chunks

import (
	"errors"
	"log/slog"
	"os"
	"time"
)

// retryTime is how long the spool takes no new chunk after the disk has failed.
const retryTime = 10 * time.Second

// spool is a temporary file without a name, with a slot for each chunk. The store's lock guards it.
// The file keeps the greatest size that it has had.
type spool struct {
	slots int
	log   *slog.Logger
	file  *os.File
	// The slots from next on have never been used, and those in free have been given back.
	next     int
	free     []int
	failedAt time.Time
	closed   bool
}

func (s *spool) isFailing() bool { return !s.failedAt.IsZero() && time.Since(s.failedAt) < retryTime }

// usableSlots leaves out those that a failing disk may have no room for.
func (s *spool) usableSlots() int {
	if s.isFailing() {
		return 0
	}
	return s.slots
}

func (s *spool) isFull() bool { return len(s.free) == 0 && s.next >= s.usableSlots() }

func (s *spool) take() (slot int, ok bool) {
	if s.isFull() || s.file == nil {
		return 0, false
	}
	if len(s.free) == 0 {
		s.next++
		return s.next - 1, true
	}
	slot = s.free[len(s.free)-1]
	s.free = s.free[:len(s.free)-1]
	return slot, true
}

func (s *spool) giveBack(slot int) { s.free = append(s.free, slot) }

func (s *spool) close() {
	s.closed = true
	if s.file != nil {
		_ = s.file.Close() // It has no name, so this deletes it.
	}
}

// openSpool makes the file if there is none yet.
func (s *Store) openSpool() {
	s.mu.Lock()
	needed := s.spool.file == nil && s.spool.usableSlots() > 0 && !s.spool.closed
	s.mu.Unlock()
	if !needed {
		return
	}
	file, err := os.CreateTemp("", "icdnd-spool-")
	if err != nil {
		s.spoolFailed(err)
		return
	}
	if err := os.Remove(file.Name()); err != nil {
		s.spoolFailed(errors.Join(err, file.Close()))
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.spool.file != nil || s.spool.closed {
		_ = file.Close() // Another call has made one meanwhile, or none is needed any more.
		return
	}
	s.spool.file = file
}

func (s *Store) spoolFailed(cause error) {
	s.mu.Lock()
	isNews := !s.spool.isFailing() && !s.spool.closed
	if isNews {
		s.spool.failedAt = time.Now()
	}
	s.mu.Unlock()
	if isNews {
		s.spool.log.Warn("cannot write large bodies to a temporary file, so they may be fetched more than once; see TMPDIR", "cause", cause)
	}
}

func offsetOf(slot, inChunk int) int64 { return int64(slot)*Size + int64(inChunk) }
