package front

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"
)

func refuse(w http.ResponseWriter, _ *http.Request) {
	w.WriteHeader(http.StatusRequestEntityTooLarge)
	_, _ = io.WriteString(w, "no")
}

// refuseWhileReading answers while a goroutine is reading the body, as a proxy does.
func refuseWhileReading(w http.ResponseWriter, r *http.Request) {
	_ = http.NewResponseController(w).EnableFullDuplex()
	_, _ = r.Body.Read(make([]byte, 1))
	go func() {
		_, _ = io.Copy(io.Discard, r.Body)
		_ = r.Body.Close()
	}()
	refuse(w, r)
}

func TestEarlyReplyReachesAClientThatSendsEverythingFirst(t *testing.T) {
	const size = 16 << 20
	upload := strings.Repeat("x", size)
	sized := fmt.Sprintf("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n", size)
	for _, c := range []struct {
		name, head string
		handler    http.HandlerFunc
		status     int
		want       string
	}{
		{"a length", sized + "\r\n", refuse, 413, "no"},
		{"chunks", fmt.Sprintf("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n", size), refuse, 413, "no"},
		{"a goroutine that reads", sized + "\r\n", refuseWhileReading, 413, "no"},
		{"no wait for 100", sized + "Expect: 100-continue\r\n\r\n", refuse, 413, "no"},
		{"HTTP 1.0", fmt.Sprintf("POST / HTTP/1.0\r\nContent-Length: %d\r\n\r\n", size), refuse, 413, "no"},
		{"an endless head", sized + "X: ", refuse, 431, "431 Request Header Fields Too Large"},
		{"a malformed head", sized + "X\r\n\r\n", refuse, 400, "400 Bad Request"},
	} {
		onBoth(t, c.name, func(t *testing.T, protocol string) {
			r := onLoopback(t, protocol, eager(), c.handler)
			client := r.send(c.head)
			client.write(upload)
			client.expect(c.status, c.want)
			_ = client.Close()
			r.eventually("the socket to close", func() bool { return r.openSockets() == 0 })
		})
	}
}

func TestRestOfABodyIsNeverTakenForARequest(t *testing.T) {
	for name, framing := range map[string]string{
		"a length": fmt.Sprintf("Content-Length: %d\r\n\r\nx", 1+len(get)),
		"chunks":   fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n%x\r\n", len(get)),
	} {
		onBoth(t, name, func(t *testing.T, protocol string) {
			client := onLoopback(t, protocol, eager(), refuseWhileReading).send("POST / HTTP/1.1\r\nHost: a\r\n" + framing)
			if !client.expect(413, "no") {
				t.Error("the reply did not say that the connection closes")
			}
			client.write(get)
			if rest, err := io.ReadAll(client.in); len(rest) > 0 || err != nil {
				t.Errorf("the reply was followed by %q, %v", rest, err)
			}
		})
	}
}

func TestContinueIsSentOnlyIfTheHandlerReads(t *testing.T) {
	onBoth(t, "one connection", func(t *testing.T, protocol string) {
		const rest = " HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
		client := onLoopback(t, protocol, eager(), func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/refused" {
				refuse(w, r)
				return
			}
			body, _ := io.ReadAll(r.Body)
			_, _ = w.Write(body)
		}).send("PUT /read" + rest)
		client.expect(100, "")
		client.write("hi")
		client.expect(200, "hi")
		client.write("PUT /refused" + rest)
		client.expect(413, "no")
	})
}

func TestLingeringEnds(t *testing.T) {
	const head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000000000\r\n\r\n"
	t.Run("silence", func(t *testing.T) {
		limits := eager()
		limits.lingerSilence = time.Millisecond
		r := onLoopback(t, plain, limits, refuse)
		r.send(head).expect(413, "no")
		r.eventually("the socket to close", func() bool { return r.openSockets() == 0 })
	})
	t.Run("an endless upload", func(t *testing.T) {
		limits := eager()
		limits.linger = 20 * time.Millisecond
		r := onLoopback(t, plain, limits, refuse)
		client := r.send(head)
		r.eventually("the upload to be cut off", func() bool {
			_, err := io.WriteString(client, "more")
			return errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET)
		})
	})
	t.Run("shutdown", func(t *testing.T) {
		r := onLoopback(t, plain, eager(), refuse)
		r.send(head).expect(413, "no")
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		defer cancel()
		_ = r.server.Shutdown(ctx)
		r.eventually("the socket to close", func() bool { return r.openSockets() == 0 })
	})
}

func TestReplyThatIsCutShortNeverLooksWhole(t *testing.T) {
	const old = "GET / HTTP/1.0\r\n\r\n"
	for _, c := range []struct {
		name, request, ending string
		want                  error
	}{
		{"whole", old, "return", nil},
		{"aborted", old, "abort", syscall.ECONNRESET},
		{"a write failed", old, "deadline", syscall.ECONNRESET},
		{"server closed", old, "close", syscall.ECONNRESET},
		{"aborted in chunks", get, "abort", io.ErrUnexpectedEOF},
		{"server closed in chunks", get, "close", io.ErrUnexpectedEOF},
	} {
		onBoth(t, c.name, func(t *testing.T, protocol string) {
			received := make(chan struct{})
			r := onLoopback(t, protocol, eager(), func(w http.ResponseWriter, r *http.Request) {
				flush(w, "the start")
				select {
				case <-received:
				case <-r.Context().Done():
				}
				switch c.ending {
				case "abort":
					panic(http.ErrAbortHandler)
				case "deadline":
					_ = http.NewResponseController(w).SetWriteDeadline(time.Unix(1, 0))
					flush(w, "the rest")
				}
			})
			response := r.send(c.request).head()
			defer response.Body.Close()
			if c.ending == "close" {
				must(t, r.server.Close())
			}
			close(received)
			if body, err := io.ReadAll(response.Body); !errors.Is(err, c.want) {
				t.Errorf("got %q and %v, want %v", body, err, c.want)
			}
		})
	}
}

func TestShutdownFinishesTheRequestsInHand(t *testing.T) {
	for _, protocol := range []string{plain, secure, http2} {
		t.Run(protocol, func(t *testing.T) {
			proceed := make(chan struct{})
			r := onLoopback(t, protocol, eager(), func(w http.ResponseWriter, r *http.Request) {
				flush(w, "")
				<-proceed
				_, _ = fmt.Fprint(w, r.ProtoMajor == 2, r.TLS != nil)
			})
			response, err := r.client().Get(r.url())
			must(t, err)
			defer response.Body.Close()
			r.server.http.RegisterOnShutdown(func() { close(proceed) })
			must(t, r.server.Shutdown(t.Context()))
			body, err := io.ReadAll(response.Body)
			if want := fmt.Sprint(protocol == http2, protocol != plain); string(body) != want || err != nil {
				t.Errorf("got %q, %v; want %q", body, err, want)
			}
		})
	}
}

func TestPlainRequestToTheTLSPortIsTold(t *testing.T) {
	r := onLoopback(t, secure, eager(), refuse)
	inTheClear := rig{T: t, protocol: plain, connect: r.connect}
	inTheClear.send(get).skipTo("HTTP request to an HTTPS server")
}
