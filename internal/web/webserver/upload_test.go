package webserver

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
)

func TestSlowClientMayUpload(t *testing.T) {
	simulateEach(t, func(n *network) {
		request := post(n.only(echo("")), "abc")
		source := request.Body
		request.Length = -1
		request.Body = readerFunc(func(p []byte) (int, error) {
			time.Sleep(3 * timeout)
			return source.Read(p[:1])
		})
		n.expect(request, "/abc")
	})
}

func TestAReplyThatHasBegunMayWaitForALongUpload(t *testing.T) {
	simulateEach(t, func(n *network) {
		request := post(n.only(func(w http.ResponseWriter, r *http.Request) {
			_ = http.NewResponseController(w).EnableFullDuplex()
			sendNow(w, "got ")
			body, _ := io.ReadAll(r.Body)
			sendNow(w, string(body))
		}), "abcdef")
		source := request.Body
		request.Length = -1
		request.Body = readerFunc(func(p []byte) (int, error) {
			time.Sleep(timeout / 2)
			return source.Read(p[:1])
		})
		n.expect(request, "got abcdef")
	})
}

func TestBodyWaitsForContinue(t *testing.T) {
	simulateEach(t, func(n *network) {
		site := n.only(func(_ http.ResponseWriter, r *http.Request) {
			delay, _ := time.ParseDuration(r.URL.RawQuery)
			time.Sleep(delay)
			_, _ = io.ReadAll(r.Body) // the first read sends the 100
		})
		for delay, want := range map[string]time.Duration{"200ms": 200 * time.Millisecond, "10s": time.Second} {
			began := time.Now()
			waited := make(chan time.Duration, 1)
			request := Request{Site: site, Method: http.MethodPut, Target: "/?" + delay, Header: http.Header{"Expect": {"100-Continue"}}, Length: -1}
			request.Body = readerFunc(func([]byte) (int, error) {
				waited <- time.Since(began)
				return 0, io.EOF
			})
			n.expect(request, "")
			if got := <-waited; got != want {
				n.Errorf("the body was read after %v, want %v", got, want)
			}
		}
	})
}

func TestRefusedBodyIsNeverRead(t *testing.T) {
	simulateEach(t, func(n *network) {
		request := post(n.only(func(w http.ResponseWriter, _ *http.Request) {
			// Unlike Go's server, this one offers to keep the connection.
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 401 Unauthorized\r\nContent-Length: 6\r\n\r\nlog")
			time.Sleep(5 * time.Second)
			_, _ = io.WriteString(conn, " in")
		}), "abc")
		request.Header = http.Header{"Expect": {"100-continue"}}
		request.Body = readerFunc(func([]byte) (int, error) {
			n.Error("the body was read")
			return 0, io.EOF
		})
		n.expect(request, "log in")
	})
}

// refuseUploads answers each request after its head, and closes with the body unread, which resets the connection.
func refuseUploads(l net.Listener) {
	for {
		conn, err := l.Accept()
		if err != nil {
			return
		}
		_, _ = http.ReadRequest(bufio.NewReader(conn))
		_, _ = io.WriteString(conn, "HTTP/1.1 413 Content Too Large\r\nContent-Length: 9\r\n\r\ntoo large")
		_ = conn.Close()
	}
}

func TestEarlyRefusalIsTheReply(t *testing.T) {
	large := strings.Repeat("x", 16<<20)
	for _, scheme := range []string{"http", "https"} {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer l.Close()
		if scheme == "https" {
			l = tls.NewListener(l, &tls.Config{Certificates: []tls.Certificate{certificate()}})
		}
		go refuseUploads(l)
		client := NewClient(time.Minute, slog.New(slog.DiscardHandler))
		defer client.Close()
		client.roots = x509.NewCertPool()
		client.roots.AddCert(certificate().Leaf)
		site := &directory.Origin{HTTP: scheme + "://" + l.Addr().String()}
		for range 15 {
			if got, err := fetch(t.Context(), client, post(site, large)); got != "too large" || err != nil {
				t.Fatalf("over %s: %q, %v", scheme, got, err)
			}
		}
	}
}
