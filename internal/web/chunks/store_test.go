package chunks

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
)

func newTestStore(t *testing.T, memory, spool int64) *Store {
	s := NewStore(Options{
		Memory: func() int64 { return memory }, Loading: Size, Spool: spool,
		Evicted: func(ID, []byte, bool) {}, Log: slog.New(slog.DiscardHandler),
	})
	t.Cleanup(s.Close)
	return s
}

func contentOf(index, size int) []byte {
	return bytes.Repeat([]byte{byte(index), 1, 2}, size/3+1)[:size]
}

// put returns a finished chunk that is held.
func put(t *testing.T, s *Store, index, size int) *Chunk {
	c := s.Begin()
	c.List(ID{"body", index})
	seal, err := c.Receive(bytes.NewReader(contentOf(index, size)), size)
	if err != nil {
		t.Error(err)
	}
	c.Finish(seal)
	return c
}

func has(c *Chunk, index, size int) bool {
	var got bytes.Buffer
	_, err := c.WritePart(&got, 0, size)
	return err == nil && bytes.Equal(got.Bytes(), contentOf(index, size))
}

func TestChunksInUseMoveToTheSpoolAndStayWhole(t *testing.T) {
	const memory = 2 * Size
	s := newTestStore(t, memory, 8*Size)
	var held []*Chunk
	for index := range 8 {
		held = append(held, put(t, s, index, Size))
		if s.used > memory+2*overhead {
			t.Fatalf("%d bytes are in memory", s.used)
		}
	}
	for index, c := range held {
		if !has(c, index, Size) {
			t.Errorf("chunk %d has changed", index)
		}
	}
	if share := s.HeldShare(); share != 0.8 {
		t.Errorf("%v of the room is said to be held", share)
	}
}

func TestTheSpoolGivesUpItsOldestChunkThatNobodyHolds(t *testing.T) {
	s := newTestStore(t, Size+overhead, 2*Size)
	oldest := put(t, s, 0, Size)
	for index := 1; index <= 3; index++ {
		put(t, s, index, Size).Release()
	}
	if !has(oldest, 0, Size) || s.Has(ID{"body", 1}) || !s.Has(ID{"body", 2}) {
		t.Error("the wrong chunk has gone")
	}
}

func TestWithoutASpoolMemoryIsStillBounded(t *testing.T) {
	t.Setenv("TMPDIR", filepath.Join(t.TempDir(), "missing"))
	s := newTestStore(t, Size+overhead, 8*Size)
	first := put(t, s, 0, Size)
	put(t, s, 1, Size)
	if _, err := first.WritePart(io.Discard, 0, Size); !errors.Is(err, ErrDropped) {
		t.Errorf("reading the dropped chunk gave %v", err)
	}
}

func TestASmallChunkIsHandedOverWhenItLeaves(t *testing.T) {
	s := newTestStore(t, Small, 8*Size)
	var evicted []byte
	s.options.Evicted = func(_ ID, bytes []byte, _ bool) { evicted = bytes }
	put(t, s, 0, Small).Release()
	put(t, s, 1, Small).Release()
	if !bytes.Equal(evicted, contentOf(0, Small)) || s.spool.file != nil {
		t.Errorf("%d bytes were handed over, and the spool is %v", len(evicted), s.spool.file)
	}
}

func TestAChunkCanBeReadWhileItGrows(t *testing.T) {
	s := newTestStore(t, 4*Size, 0)
	c := s.Begin()
	source, server := io.Pipe()
	go func() {
		seal, _ := c.Receive(source, -1)
		c.Finish(seal)
	}()
	_, _ = io.WriteString(server, "live")
	if state, err := c.Await(t.Context(), 0); err != nil || state.Size != 4 || state.Finished {
		t.Errorf("got %+v, %v", state, err)
	}
	_ = server.Close()
	if seal, err := c.AwaitEnd(t.Context()); err != nil || seal != (Seal{sha256.Sum256([]byte("live")), 4, true}) {
		t.Errorf("got %+v, %v", seal, err)
	}
}

func TestASourceThatEndsEarlyIsAnError(t *testing.T) {
	s := newTestStore(t, 4*Size, 0)
	if _, err := s.Begin().Receive(strings.NewReader("short"), 6); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
	if seal, err := s.Begin().Receive(iotest.DataErrReader(strings.NewReader("whole")), 5); err != nil || seal.Size != 5 {
		t.Errorf("got %+v, %v", seal, err)
	}
}

func TestALoadEndsWithItsLastReader(t *testing.T) {
	s := newTestStore(t, 4*Size, 0)
	id, unwanted := ID{"body", 0}, false
	first, _ := s.FindOrLoad(id, func() { unwanted = true })
	second, missing := s.FindOrLoad(id, nil)
	first.Release()
	if missing || unwanted {
		t.Fatal("the second reader does not share the load")
	}
	second.Release()
	if !unwanted || s.Has(id) {
		t.Error("the load goes on")
	}
}

func TestLargeBuffersDoNotHoldUpSmallOnes(t *testing.T) {
	s := newTestStore(t, 4*Size, 0)
	large := s.TryNewBuffer(Size)
	if s.TryNewBuffer(Size) != nil || !s.Busy() || s.TryNewBuffer(Small) == nil {
		t.Error("the bounds of the buffers are wrong")
	}
	large.Discard()
	if s.Busy() {
		t.Error("a discarded buffer still counts")
	}
}

// Memory and slots are reused all the time here, so a reader of either that has been given up gets wrong bytes.
func TestReadersNeverGetAnotherChunksBytes(t *testing.T) {
	s := newTestStore(t, 4*Size, 8*Size)
	sizeOf := func(index int) int { return []int{0, 100, Small, Size, Size, Size}[index%6] }
	var users sync.WaitGroup
	for user := range uint64(4) {
		users.Go(func() {
			random := rand.New(rand.NewPCG(user, 0))
			for range 20 {
				index := random.IntN(30)
				c := s.Find(ID{"body", index})
				if c == nil {
					c = put(t, s, index, sizeOf(index))
				}
				if _, err := c.AwaitEnd(t.Context()); err != nil || !has(c, index, sizeOf(index)) {
					t.Errorf("chunk %d is wrong: %v", index, err)
				}
				c.Release()
			}
		})
	}
	users.Wait()
	s.Drop(func(string) bool { return true })
	if s.used != 0 || s.lent != 0 || s.held != 0 || len(s.spool.free) != s.spool.next {
		t.Errorf("an empty store has %d bytes used, %d lent, %d chunks held and %d slots taken", s.used, s.lent, s.held, s.spool.next-len(s.spool.free))
	}
}
