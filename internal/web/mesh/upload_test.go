package mesh

import (
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

func TestAnAttemptEndsWhileItsSourceIsSlowAndTheNextGetsEveryByte(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		source, client := io.Pipe()
		var kept atomic.Int64
		u := newUpload(source, &kept, false)
		first, _ := u.open()
		ended := make(chan error)
		go func() {
			_, err := io.ReadAll(first)
			ended <- err
		}()
		_, _ = client.Write([]byte("one "))
		synctest.Wait()
		_ = first.Close()
		if err := <-ended; !errors.Is(err, errAttemptOver) {
			t.Errorf("the first attempt ended with %v", err)
		}

		second, _ := u.open()
		u.commit()
		go func() {
			_, _ = client.Write([]byte("two "))
			_, _ = client.Write([]byte("three"))
			_ = client.Close()
		}()
		got, err := io.ReadAll(second)
		if string(got) != "one two three" || err != nil || kept.Load() != 0 {
			t.Errorf("the second got %q and %v, and %d bytes are kept", got, err, kept.Load())
		}
		if _, err := u.open(); !errors.Is(err, errCannotRewind) {
			t.Errorf("a third attempt gave %v", err)
		}
	})
}

func TestAnUploadWaitsForItsReceiptOnceTheNodeKeepsEnough(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = maxKeptBytes + 1<<20
		var kept, read atomic.Int64
		u := newUpload(io.NopCloser(strings.NewReader(strings.Repeat("x", size))), &kept, false)
		reader, _ := u.open()
		go func() {
			n, _ := io.Copy(io.Discard, reader)
			read.Store(n)
		}()
		synctest.Wait()
		if kept.Load() < maxKeptBytes || kept.Load() > maxKeptBytes+32<<10 {
			t.Errorf("%d bytes are kept", kept.Load())
		}
		u.commit()
		synctest.Wait()
		if kept.Load() != 0 || read.Load() != size {
			t.Errorf("after the receipt %d bytes are kept and %d read", kept.Load(), read.Load())
		}
	})
}
