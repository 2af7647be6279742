package logqueue_test

import (
	"fmt"
	"io"
	"math"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icdn-go/icdn/internal/support/logqueue"
)

// destination waits until it is opened, and then takes as many bytes as it has room for.
type destination struct {
	opened chan struct{}

	mu     sync.Mutex
	room   int
	text   string
	writes int
}

func (d *destination) Write(lines []byte) (int, error) {
	<-d.opened
	d.mu.Lock()
	defer d.mu.Unlock()
	taken := min(len(lines), d.room)
	d.room -= taken
	d.text += string(lines[:taken])
	d.writes++
	if taken < len(lines) {
		return taken, syscall.ENOSPC
	}
	return taken, nil
}

func (d *destination) setRoom(room int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.room = room
}

func (d *destination) expect(t *testing.T, want string) {
	t.Helper()
	synctest.Wait()
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.text != want {
		t.Errorf("the log is %q, want %q", d.text, want)
	}
}

func start(pause time.Duration) (*logqueue.Queue, *destination) {
	out := &destination{opened: make(chan struct{}), room: math.MaxInt}
	notice := func(lost int) []byte { return fmt.Appendf(nil, "lost %d\n", lost) }
	return logqueue.New(out, logqueue.Options{MaxBytes: 12, Pause: pause, LossNotice: notice}), out
}

func log(q io.Writer, lines ...string) {
	for _, line := range lines {
		fmt.Fprintln(q, line)
		synctest.Wait()
	}
}

func TestAStalledDestinationLosesLinesAndIsToldWhereAndHowMany(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := start(0)
		defer q.Close(time.Second)
		log(q, "first", "two", "three", "four", "5", "six")
		close(out.opened)
		out.expect(t, "first\ntwo\nthree\nlost 3\n")
		log(q, "seven")
		out.expect(t, "first\ntwo\nthree\nlost 3\nseven\n")
	})
}

func TestLinesThatADestinationRefusesAreReportedOnceItHasRoom(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := start(0)
		defer q.Close(time.Second)
		out.setRoom(len("one\ntw"))
		close(out.opened)
		log(q, "one", "two", "three")
		time.Sleep(time.Minute)
		out.setRoom(math.MaxInt)
		time.Sleep(2 * time.Second)
		out.expect(t, "one\ntw\nlost 2\n")
	})
}

func TestCloseWritesTheLastLinesToASlowDestination(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := start(time.Hour)
		log(q, "one", "last")
		time.AfterFunc(time.Second, func() { close(out.opened) })
		q.Close(time.Minute)
		if out.text != "one\nlast\n" {
			t.Errorf("the log is %q", out.text)
		}
	})
}

func TestCloseGivesUpOnAStalledDestination(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := start(0)
		defer close(out.opened)
		log(q, "one")
		began := time.Now()
		q.Close(time.Second)
		if waited := time.Since(began); waited != time.Second {
			t.Errorf("Close took %v", waited)
		}
	})
}

func TestLinesDuringAPauseShareOneWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := start(time.Second)
		defer q.Close(time.Second)
		close(out.opened)
		log(q, "1", "2", "3", "4")
		time.Sleep(time.Second)
		out.expect(t, "1\n2\n3\n4\n")
		if out.writes != 2 {
			t.Errorf("there were %d writes", out.writes)
		}
	})
}
