package webserver

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"
)

func abort(_ http.ResponseWriter, r *http.Request) {
	_, _ = io.ReadAll(r.Body)
	panic(http.ErrAbortHandler)
}

func TestUnreadBodyGoesToTheFirstBackupThatCanBeReached(t *testing.T) {
	simulateEach(t, func(n *network) {
		n.serve("b.example.com", echo("b"))
		n.serve("c.example.com", echo("c"))
		site := n.site("absent.example.com/one", "unreachable.example.com", "b.example.com/two", "c.example.com")
		for _, want := range []time.Duration{maxConnectWithBackup, 0} {
			if took := n.expect(post(site, "body"), "b/two/body"); took != want {
				n.Errorf("it took %v, want %v", took, want)
			}
			time.Sleep(time.Minute)
		}
		if got := n.timesLogged("has failed"); got != 2 {
			n.Errorf("%d failures were logged, want 2", got)
		}
	})
}

func TestBackupFollowsAWrongCertificate(t *testing.T) {
	simulate(t, http1, func(n *network) {
		n.serve("wrong.example", echo("a"))
		n.serve("b.example.com", echo("b"))
		n.expect(post(n.site("wrong.example", "b.example.com"), "body"), "b/body")
	})
}

func TestOnlyGetAndHeadAreRepeated(t *testing.T) {
	simulateEach(t, func(n *network) {
		n.serve("b.example.com", echo("b"))
		n.serve("hangs.example.com", hang)
		n.serve("aborts.example.com", abort)
		for _, name := range []string{"hangs", "aborts"} {
			// Each base path makes a server that has not failed yet.
			site := func(base string) Request { return get(n.site(name+".example.com/"+base, "b.example.com"), "/") }
			n.expect(site("get"), "b/")
			n.expectError(post(site("post").Site, "body"), "")
			n.expectError(post(site("empty").Site, ""), "")
			withBody := post(site("search").Site, "body")
			withBody.Method = http.MethodGet
			n.expectError(withBody, "")
		}
	})
}

func TestIdempotencyKeyDoesNotRepeatAPost(t *testing.T) {
	simulate(t, plainHTTP, func(n *network) {
		var posts atomic.Int32
		request := post(n.only(func(w http.ResponseWriter, r *http.Request) {
			if posts.Add(1) == 2 {
				abort(w, r)
			}
		}), "")
		request.Header = http.Header{"Idempotency-Key": {"1"}}
		n.expect(request, "")
		n.expectError(request, "EOF")
	})
}

func TestHungServerIsSkippedUntilItAnswers(t *testing.T) {
	simulateEach(t, func(n *network) {
		var mended atomic.Bool
		n.serve("a.example.com", func(w http.ResponseWriter, r *http.Request) {
			if !mended.Load() {
				hang(w, r)
			}
			echo("a")(w, r)
		})
		n.serve("b.example.com", echo("b"))
		site := n.site("a.example.com", "b.example.com")
		n.expect(get(site, "/"), "b/")
		time.Sleep(5 * time.Minute)
		if took := n.expect(get(site, "/"), "b/"); took != 0 {
			n.Errorf("the failed server cost %v", took)
		}
		mended.Store(true)
		time.Sleep(timeout + 2*checkInterval)
		n.expect(get(site, "/"), "a/")
		if n.timesLogged("has failed") != 1 || n.timesLogged("is back") != 1 {
			n.Errorf("the log is %s", &n.logged)
		}
	})
}

func TestAllAreTriedWhenAllHaveFailed(t *testing.T) {
	simulate(t, plainHTTP, func(n *network) {
		site := n.site("a.example.com", "b.example.com")
		n.expectError(get(site, "/"), "connection refused")
		n.serve("b.example.com", echo("b"))
		n.expect(get(site, "/"), "b/")
	})
}

func TestServerIsNotBlamedForItsClientOrItsStatus(t *testing.T) {
	simulateEach(t, func(n *network) {
		n.serve("a.example.com", func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.ReadAll(r.Body)
			time.Sleep(2 * time.Second)
			http.Error(w, "busy", http.StatusServiceUnavailable)
		})
		site := n.site("a.example.com", "b.example.com")
		broken, short := post(site, "body"), post(site, "body")
		broken.Body = iotest.ErrReader(errors.New("the client left"))
		n.expectError(broken, "the client left")
		short.Length++
		n.expectError(short, "unexpected EOF")
		ctx, cancel := context.WithTimeout(n.Context(), time.Second)
		defer cancel()
		if _, err := fetch(ctx, n.client, get(site, "/")); !errors.Is(err, context.DeadlineExceeded) {
			n.Errorf("the error is %v", err)
		}
		n.expect(get(site, "/"), "busy\n")
		if n.timesLogged("has failed") != 0 {
			n.Errorf("the log is %s", &n.logged)
		}
	})
}

func TestFailedServersAreBoundedAndForgotten(t *testing.T) {
	simulate(t, plainHTTP, func(n *network) {
		h := n.client.health
		h.check = func(context.Context, server) bool { time.Sleep(time.Minute); return false }
		remembered := func() int {
			h.mu.Lock()
			defer h.mu.Unlock()
			return len(h.failed)
		}
		for i := range maxFailed + 5 {
			h.markFailed(server{authority: fmt.Sprint(i)}, io.EOF)
		}
		if remembered() != maxFailed {
			n.Errorf("%d are remembered", remembered())
		}
		time.Sleep(forgetAfter + 2*time.Minute)
		if remembered() != 0 {
			n.Errorf("%d are still remembered", remembered())
		}
	})
}
