package front

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

// inVirtualTime runs a test for each protocol.
func inVirtualTime(t *testing.T, name string, test func(t *testing.T, protocol string)) {
	for _, protocol := range []string{plain, secure, http2} {
		t.Run(name+"/"+protocol, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { test(t, protocol) })
		})
	}
}

// expectStall waits for a failure, which must come just after two minutes.
func expectStall(t *testing.T, result <-chan error) {
	t.Helper()
	began := time.Now()
	select {
	case err := <-result:
		if waited := time.Since(began); err == nil || waited < 2*time.Minute || waited > 2*time.Minute+5*time.Second {
			t.Errorf("got %v after %v", err, waited)
		}
	case <-time.After(time.Hour):
		t.Error("the client was never dropped")
	}
}

func TestClientThatStopsReadingIsDropped(t *testing.T) {
	for name, size := range map[string]int{"one large write": 2 << 20, "small flushed writes": 100} {
		inVirtualTime(t, name, func(t *testing.T, protocol string) {
			result := make(chan error, 1)
			r := onPipes(t, protocol, func(w http.ResponseWriter, _ *http.Request) {
				var err error
				for err == nil {
					_, err = w.Write(make([]byte, size))
					if err == nil {
						err = http.NewResponseController(w).Flush()
					}
				}
				result <- err
			})
			response, err := r.client().Get(r.url())
			must(t, err)
			defer response.Body.Close()
			expectStall(t, result)
		})
	}
}

func TestHTTP2ClientThatLeavesTheLastBytesIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := onPipes(t, http2, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, 64<<10+100)) // The rest beyond the window stays in net/http's buffer.
		})
		response, err := r.client().Get(r.url())
		must(t, err)
		defer response.Body.Close()
		time.Sleep(3 * time.Minute)
		if body, err := io.ReadAll(response.Body); err == nil {
			t.Errorf("the stream was kept, and gave %d bytes", len(body))
		}
	})
}

func TestSlowReaderIsKept(t *testing.T) {
	content := bytes.Repeat([]byte("0123456"), 300_000)
	inVirtualTime(t, "one large write", func(t *testing.T, protocol string) {
		r := onPipes(t, protocol, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(content) })
		response, err := r.client().Get(r.url())
		must(t, err)
		defer response.Body.Close()
		var got bytes.Buffer
		for err == nil {
			time.Sleep(100 * time.Second)
			_, err = io.CopyN(&got, response.Body, 32<<10)
		}
		if !bytes.Equal(got.Bytes(), content) {
			t.Errorf("got %d of %d bytes, and %v", got.Len(), len(content), err)
		}
	})
}

func TestUploadIsDroppedOnlyOnceItStops(t *testing.T) {
	const parts = 5
	inVirtualTime(t, "a trickle", func(t *testing.T, protocol string) {
		result := make(chan error, 1)
		r := onPipes(t, protocol, func(_ http.ResponseWriter, r *http.Request) {
			body, err := io.ReadAll(r.Body)
			if len(body) != parts {
				t.Errorf("the handler got %q", body)
			}
			result <- err
		})
		body, upload := io.Pipe()
		defer upload.Close()
		client := r.client()
		go func() {
			if response, err := client.Post(r.url(), "", body); err == nil {
				_ = response.Body.Close()
			}
		}()
		for range parts {
			time.Sleep(100 * time.Second)
			_, _ = io.WriteString(upload, "x")
		}
		expectStall(t, result)
	})
}

func TestIdleEventStreamIsLeftAlone(t *testing.T) {
	inVirtualTime(t, "an hour", func(t *testing.T, protocol string) {
		r := onPipes(t, protocol, func(w http.ResponseWriter, r *http.Request) {
			topic, _ := io.ReadAll(r.Body)
			flush(w, string(topic))
			time.Sleep(time.Hour)
			flush(w, fmt.Sprint(" ", r.Context().Err()))
		})
		response, err := r.client().Post(r.url(), "", bytes.NewBufferString("news"))
		must(t, err)
		defer response.Body.Close()
		if body, err := io.ReadAll(response.Body); string(body) != "news <nil>" || err != nil {
			t.Errorf("got %q, %v", body, err)
		}
	})
}

func TestIdleUpgradedConnectionIsLeftAlone(t *testing.T) {
	onBoth(t, "an hour", func(t *testing.T, protocol string) {
		synctest.Test(t, func(t *testing.T) {
			client := onPipes(t, protocol, func(w http.ResponseWriter, _ *http.Request) {
				conn, _, err := http.NewResponseController(w).Hijack()
				if err != nil {
					t.Error(err)
					return
				}
				defer conn.Close()
				_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\n\r\n")
				_, _ = io.Copy(conn, conn)
			}).send(get)
			client.expect(101, "")
			time.Sleep(time.Hour)
			client.write("echo")
			client.skipTo("echo")
		})
	})
}

func TestHandlersWriteDeadlineStillHolds(t *testing.T) {
	inVirtualTime(t, "seven seconds", func(t *testing.T, protocol string) {
		waited := make(chan time.Duration, 1)
		r := onPipes(t, protocol, func(w http.ResponseWriter, _ *http.Request) {
			began := time.Now()
			_ = http.NewResponseController(w).SetWriteDeadline(began.Add(7 * time.Second))
			_, _ = w.Write(make([]byte, 1<<20))
			waited <- time.Since(began)
		})
		response, err := r.client().Get(r.url())
		must(t, err)
		defer response.Body.Close()
		if got := <-waited; got != 7*time.Second {
			t.Errorf("the write ended after %v", got)
		}
	})
}

func TestSilentHandshakeIsDroppedAndHoldsUpNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := onPipes(t, secure, refuse)
		began := time.Now()
		silent, err := r.connect()
		must(t, err)
		r.send(get).expect(413, "no")
		served := time.Since(began)
		_, _ = io.ReadAll(silent)
		if dropped := time.Since(began); served != 0 || dropped != defaultTimeouts.head {
			t.Errorf("one client was served after %v, and the other dropped after %v", served, dropped)
		}
	})
}
