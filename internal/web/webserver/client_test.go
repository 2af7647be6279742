package webserver

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"time"
)

func TestTargetArrivesByteForByte(t *testing.T) {
	targets := []string{"/", "/a%2Fb%2f", "/a|b^{c}", "/caf\xc3\xa9\xff", "//a", "//a|%2F\xc3\xa9?b", "///", "/a?", "/a??", "/?%zz&|=\xff", "/a/../b", "/*"}
	simulateEach(t, func(n *network) {
		n.serve("a.example.com", echo(""))
		for _, base := range []string{"", "/my%20app"} {
			for _, target := range targets {
				n.expect(get(n.site("a.example.com"+base), target), base+target)
			}
		}
		for _, target := range []string{"", "a", "/a b", "/a\r\nX: y"} {
			n.expectError(get(n.site("a.example.com"), target), "not a path")
		}
	})
}

func TestOriginHostIsTheHostAndTheTLSName(t *testing.T) {
	simulate(t, http1, func(n *network) {
		site := n.only(func(w http.ResponseWriter, r *http.Request) {
			_, _ = fmt.Fprint(w, r.Host, " ", r.TLS.ServerName, " ", r.TLS.NegotiatedProtocol)
		})
		n.expect(get(site, "/"), "a.example.com a.example.com "+n.alpn)
		site.OriginHost = "b.example.com:8443"
		n.expect(get(site, "//"), "b.example.com:8443 b.example.com "+n.alpn)
		site.OriginHost = "other.example"
		n.expectError(get(site, "/"), "certificate is valid for")
	})
}

func TestHeaderIsSentAsItIsAndRedirectIsNotFollowed(t *testing.T) {
	simulateEach(t, func(n *network) {
		request := get(n.only(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Location", n.scheme+"://a.example.com/next")
			w.WriteHeader(http.StatusEarlyHints)
			w.WriteHeader(http.StatusFound)
			_, _ = fmt.Fprint(w, r.Header)
		}), "/")
		request.Header = http.Header{"Idempotency-Key": {"1"}}
		n.expect(request, "map[Idempotency-Key:[1]]")
		if got := fmt.Sprint(request.Header); got != "map[Idempotency-Key:[1]]" {
			n.Errorf("the header became %s", got)
		}
		interim := 0
		trace := &httptrace.ClientTrace{Got1xxResponse: func(code int, _ textproto.MIMEHeader) error { interim = code; return nil }}
		response, err := n.client.Do(httptrace.WithClientTrace(n.Context(), trace), request)
		if err != nil {
			n.Fatal(err)
		}
		defer response.Body.Close()
		if interim != http.StatusEarlyHints || response.Header.Get("Location") != "/next" {
			n.Errorf("got %d, and then %v", interim, response.Header)
		}
	})
}

func TestUpgradeStaysOpenBothWays(t *testing.T) {
	simulateEach(t, func(n *network) {
		request := get(n.only(func(w http.ResponseWriter, _ *http.Request) {
			conn, _, err := http.NewResponseController(w).Hijack()
			if err != nil {
				return
			}
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			word := make([]byte, 4)
			_, _ = io.ReadFull(conn, word)
			time.Sleep(2 * timeout)
			_, _ = conn.Write(word)
		}), "/")
		request.Header = http.Header{"Connection": {"Upgrade"}, "Upgrade": {"echo"}}
		response, err := n.client.Do(n.Context(), request)
		if err != nil {
			n.Fatal(err)
		}
		defer response.Body.Close()
		_, _ = io.WriteString(response.Body.(io.ReadWriteCloser), "ping")
		if got, err := io.ReadAll(response.Body); string(got) != "ping" {
			n.Errorf("read %q, %v", got, err)
		}
	})
}

func TestSilenceTimesOut(t *testing.T) {
	simulateEach(t, func(n *network) {
		site := n.only(func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/stalls" {
				sendNow(w, "start")
			}
			hang(w, r)
		})
		n.expectTimeout(get(site, "/"))
		n.expectTimeout(get(site, "/stalls"))
		n.expectTimeout(post(site, strings.Repeat("x", 2<<20)))
		n.expectTimeout(get(n.site("unreachable.example.com"), "/"))
		n.expectError(get(n.site("absent.example.com"), "/"), "the origin of shop.example: connection refused")
	})
}

func TestSlownessIsNotSilence(t *testing.T) {
	simulateEach(t, func(n *network) {
		site := n.only(func(w http.ResponseWriter, r *http.Request) {
			pause := timeout - time.Second
			if r.URL.Path == "/events" {
				w.Header().Set("Content-Type", "Text/Event-Stream; charset=utf-8")
				pause = 10 * timeout
			}
			for range 3 {
				sendNow(w, "x")
				time.Sleep(pause)
			}
		})
		n.expect(get(site, "/"), "xxx")
		n.expect(get(site, "/events"), "xxx")

		response, err := n.client.Do(n.Context(), get(site, "/"))
		if err != nil {
			n.Fatal(err)
		}
		defer response.Body.Close()
		_, _ = response.Body.Read(make([]byte, 1))
		time.Sleep(10 * timeout)
		if rest, err := io.ReadAll(response.Body); string(rest) != "xx" || err != nil {
			n.Errorf("after a pause the reader got %q, %v", rest, err)
		}
	})
}

func TestClosingEndsARead(t *testing.T) {
	simulateEach(t, func(n *network) {
		site := n.only(func(w http.ResponseWriter, r *http.Request) { sendNow(w, ""); hang(w, r) })
		for _, closeClient := range []bool{false, true} {
			response, err := n.client.Do(n.Context(), get(site, "/"))
			if err != nil {
				n.Fatal(err)
			}
			if closeClient {
				time.AfterFunc(time.Second, n.client.Close)
			} else {
				time.AfterFunc(time.Second, func() { _ = response.Body.Close() })
			}
			began := time.Now()
			_, err = io.ReadAll(response.Body)
			if err == nil || time.Since(began) >= timeout {
				n.Errorf("the read ended with %v after %v", err, time.Since(began))
			}
			_ = response.Body.Close()
			if response.Request.Context().Err() == nil {
				n.Error("the request's context lives on")
			}
		}
	})
}
