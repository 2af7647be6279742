package e2e

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"
)

const (
	mib      = 1 << 20
	shopHost = "shop.example"
)

// site is a web server behind a CDN. It counts what it is asked and what it sends.
type site struct {
	*cdn
	*http.ServeMux
	server          *httptest.Server
	requests, bytes atomic.Int64
}

type countingWriter struct {
	http.ResponseWriter
	count *atomic.Int64
}

func (w countingWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w countingWriter) Write(b []byte) (int, error) {
	n, err := w.ResponseWriter.Write(b)
	w.count.Add(int64(n))
	return n, err
}

func planSite(t *testing.T, nodes int, originKeys string) *site {
	s := &site{ServeMux: http.NewServeMux()}
	s.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		s.ServeHTTP(countingWriter{w, &s.bytes}, r)
	}))
	t.Cleanup(s.server.Close)
	s.cdn = newLab(t).planCDN(nodes, fmt.Sprintf("epoch: 2s\norigins: [{prefix: /web/shop, host: %s, http: %q, %s}]", shopHost, s.server.URL, originKeys))
	return s
}

func newSite(t *testing.T, nodes int, settings string) *site {
	s := planSite(t, nodes, "")
	s.boot(settings)
	return s
}

// file serves content with a strong validator and ranges. The content may be changed between requests.
func (s *site) file(path string, content *atomic.Pointer[string]) {
	s.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
		body := *content.Load()
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Etag", fmt.Sprintf(`"%x"`, body[:min(len(body), 8)]))
		http.ServeContent(w, r, r.URL.Path, time.Time{}, strings.NewReader(body))
	})
}

func holding(content string) *atomic.Pointer[string] {
	p := &atomic.Pointer[string]{}
	p.Store(&content)
	return p
}

var plainTransport = &http.Transport{DisableCompression: true, DisableKeepAlives: true}

// open sends a request such as "GET /a" with headers such as "Range: bytes=0-1".
func (d *daemon) open(line string, body io.Reader, headers ...string) *http.Response {
	d.lab.Helper()
	method, target, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(d.lab.Context(), method, "http://"+d.http+target, body)
	d.lab.must(err)
	request.Host = shopHost
	for _, header := range headers {
		key, value, _ := strings.Cut(header, ": ")
		if request.Header.Add(key, value); key == "Host" {
			request.Host = value
		}
	}
	response, err := plainTransport.RoundTrip(request)
	d.lab.must(err)
	d.lab.Cleanup(func() { _ = response.Body.Close() })
	return response
}

// expect checks a reply's status, and its body exactly or, for an error, in part.
func (d *daemon) expect(status int, want, line string, headers ...string) http.Header {
	d.lab.Helper()
	response := d.open(line, nil, headers...) //nolint:bodyclose // open sees to it
	got, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != status || string(got) != want && (status < 400 || !bytes.Contains(got, []byte(want))) {
		d.lab.Errorf("%s %q at %s: got %d and %d bytes (%.200q), %v; want %d and %d bytes", line, headers, d.name, response.StatusCode, len(got), got, err, status, len(want))
	}
	return response.Header
}

func TestSimultaneousRequestsCostTheOriginOneCopy(t *testing.T) {
	s, size := planSite(t, 4, ""), 5*mib
	if testing.Short() {
		size = mib / 4
	}
	directory, err := os.ReadFile(s.path("network.yaml"))
	s.must(err)
	s.write("network.yaml", "%s", strings.Replace(string(directory), "epoch: 2s", "", 1)) // the default heartbeat
	s.boot("")
	content := s.randomFile("film", size)
	s.file("/film", holding(content))
	var clients sync.WaitGroup
	for i := range 200 {
		clients.Go(func() { s.nodes[i%4].expect(200, content, "GET /film") })
	}
	if clients.Wait(); s.requests.Load() != 1 || s.bytes.Load() != int64(len(content)) {
		t.Errorf("the origin got %d requests and sent %d bytes", s.requests.Load(), s.bytes.Load())
	}
	header := s.nodes[0].expect(200, "", "HEAD /film")
	if header.Get("Cache-Status") != "icdn-n0; hit" || header.Get("Via") != "1.1 icdn-n0" || header.Get("Content-Length") != fmt.Sprint(len(content)) {
		t.Errorf("headers are %v", header)
	}
	s.getEquals("n1", "/web/shop/film", content)
	s.eventually("a hot announcement", func() bool {
		s.nodes[1].expect(200, content, "GET /film")
		return slices.Contains(s.nodes[0].locate("/web/shop/film").Hot, "n1")
	})
	s.nodes[0].expect(404, "", "GET /missing", "User-Agent: a\"b\tc")
	s.eventually("the access log", func() bool {
		return strings.Contains(s.read("n0.log"), `"GET //shop.example/missing HTTP/1.1" 404 19 "-" "a\x22b\x09c"`)
	})
}

func TestAFarRangeFetchesOnlyWhatIsNearIt(t *testing.T) {
	s := newSite(t, 3, "")
	content := s.randomFile("film", 21*mib)
	s.file("/film", holding(content))
	s.file("/other", holding(content))
	header := s.nodes[0].expect(206, content[18*mib-5:18*mib+6], "GET /film", fmt.Sprintf("Range: bytes=%d-%d", 18*mib-5, 18*mib+5))
	s.nodes[1].expect(206, content[len(content)-10:], "GET /other", "Range: bytes=-10")
	if sent := s.bytes.Load(); sent > 7*mib+10 || header.Get("Content-Range") != fmt.Sprintf("bytes %d-%d/%d", 18*mib-5, 18*mib+5, 21*mib) {
		t.Errorf("the origin sent %d bytes; headers are %v", sent, header)
	}
	s.nodes[2].expect(416, "", "GET /film", "Range: bytes=99999999-")
	s.nodes[2].expect(200, content, "GET /film", "Range: bytes=0-1", `If-Range: "old"`)
}

func TestOriginsWithoutRangesOrLengths(t *testing.T) {
	s := newSite(t, 2, "")
	for _, size := range []int{0, 100, 2 * mib, 4 * mib, 7*mib + 1} {
		for _, known := range []bool{true, false} {
			content, path, before := s.randomFile("body", size), fmt.Sprintf("/%d-%v", size, known), s.requests.Load()
			s.HandleFunc(path, func(w http.ResponseWriter, _ *http.Request) {
				if w.Header().Set("Cache-Control", "max-age=3600"); known {
					w.Header().Set("Content-Length", fmt.Sprint(size))
				}
				_ = http.NewResponseController(w).Flush()
				_, _ = io.WriteString(w, content)
			})
			if known && size > 0 {
				s.nodes[0].expect(206, content[size-50:], "GET "+path, fmt.Sprintf("Range: bytes=%d-", size-50))
			}
			s.nodes[0].expect(200, content, "GET "+path)
			s.nodes[1].expect(200, content, "GET "+path)
			if s.getEquals("n1", "/web/shop"+path, content); s.requests.Load() != before+1 {
				t.Errorf("%s cost %d requests", path, s.requests.Load()-before)
			}
		}
	}
}

func TestAReplyNeverMixesVersions(t *testing.T) {
	s := newSite(t, 2, "")
	old, replacement := s.randomFile("a", 20*mib), s.randomFile("bb", 20*mib)
	content := holding(old)
	s.file("/film", content)
	s.nodes[0].expect(206, old[19*mib:], "GET /film", fmt.Sprintf("Range: bytes=%d-", 19*mib))
	content.Store(&replacement)
	got, err := io.ReadAll(s.nodes[0].open("GET /film", nil).Body) //nolint:bodyclose // open sees to it
	if whole := err == nil && string(got) == replacement; !whole && (err == nil || !strings.HasPrefix(old, string(got))) {
		t.Errorf("got %d bytes and %v", len(got), err)
	}
	s.nodes[0].expect(200, replacement, "GET /film")
}

func TestABodyCutShortIsNeitherCachedNorPassedOff(t *testing.T) {
	s := newSite(t, 2, "limits: {origin_timeout: 1s}")
	var mended atomic.Bool
	content := s.randomFile("film", 6*mib)
	s.HandleFunc("/{control}/{length}/{sent}", func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Cache-Control", r.PathValue("control")); r.PathValue("length") == "known" {
			w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		}
		if mended.Load() {
			_, _ = io.WriteString(w, content)
			return
		}
		_, _ = io.WriteString(w, content[:map[string]int{"little": 10_000, "much": 5 * mib}[r.PathValue("sent")]])
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	})
	for _, length := range []string{"known", "unknown"} {
		mended.Store(false)
		for _, path := range []string{"/max-age=99/%s/little", "/max-age=99/%s/much", "/private/%s/much"} {
			path = fmt.Sprintf(path, length)
			response := s.nodes[0].open("GET "+path, nil) //nolint:bodyclose // open sees to it
			got, err := io.ReadAll(response.Body)
			if err == nil && (response.StatusCode != http.StatusBadGateway || !bytes.Contains(got, []byte("cut short"))) {
				t.Errorf("%s: got %d and %.100q, and the connection did not break", path, response.StatusCode, got)
			}
		}
		mended.Store(true)
		s.nodes[0].expect(200, content, "GET /max-age=99/"+length+"/little")
		s.nodes[0].expect(200, content, "GET /max-age=99/"+length+"/much")
	}
	s.HandleFunc("/silent", func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
	s.nodes[0].expect(504, "timeout", "GET /silent")
	s.server.Close()
	s.nodes[1].expect(502, "connection refused", "GET /gone")
}

func TestWhatIsPrivateStaysPrivate(t *testing.T) {
	s := newSite(t, 3, "")
	s.HandleFunc("/{control}", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", r.PathValue("control"))
		w.Header().Set("Vary", r.URL.Query().Get("vary"))
		_, _ = io.WriteString(w, "for "+r.Header.Get("Cookie")+r.Header.Get("Authorization"))
	})
	var clients sync.WaitGroup
	for i := range 30 {
		user, d := fmt.Sprint("user", i), s.nodes[i%3]
		for _, target := range []string{"/private,max-age=99", "/no-store", "/max-age=99?vary=Cookie"} {
			clients.Go(func() { d.expect(200, "for "+user, "GET "+target, "Cookie: "+user) })
		}
		clients.Go(func() { d.expect(200, "for "+user, "GET /public,max-age=99", "Authorization: "+user) })
	}
	clients.Wait()
	s.fails("has nothing named", "n0", "icdnd", "get", "/web/shop/no-store")
	for _, d := range s.nodes {
		if stored := d.status().Cache.Packets; stored != 0 {
			t.Errorf("%s has cached %d packets", d.name, stored)
		}
	}
	var visitors atomic.Int64
	s.HandleFunc("/welcome", func(w http.ResponseWriter, _ *http.Request) {
		id := fmt.Sprint("id=", visitors.Add(1))
		w.Header().Set("Cache-Control", "max-age=99")
		w.Header().Set("Set-Cookie", id)
		_, _ = io.WriteString(w, id)
	})
	for i, d := range append(s.nodes, s.nodes...) {
		id := fmt.Sprint("id=", i+1)
		if cookie := d.expect(200, id, "GET /welcome").Get("Set-Cookie"); cookie != id {
			t.Errorf("client %d got the cookie %q", i+1, cookie)
		}
	}
}

func TestOtherMethodsAndUpgradesPassThroughThePinnedEgress(t *testing.T) {
	s := planSite(t, 2, "egress: [n1]")
	s.boot("")
	content, upload := holding("old"), s.randomFile("upload", 3*mib)
	s.file("GET /page", content)
	s.HandleFunc("PUT /page", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		text := string(body)
		content.Store(&text)
		_, _ = fmt.Fprint(w, r.Header.Get("X-Forwarded-For"), " ", r.Header.Get("X-Forwarded-Host"), r.Header.Get("Icdn-Target"))
	})
	s.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if err == nil {
			kind, message, _ := conn.Read(r.Context())
			_ = conn.Write(r.Context(), kind, message)
			_ = conn.Close(websocket.StatusNormalClosure, "")
		}
	})
	s.contains(s.nodes[0].expect(200, "old", "GET /page").Get("Cache-Status"), "icdn-n1-egress")
	s.nodes[1].expect(200, "old", "GET /page")
	reply, err := io.ReadAll(s.nodes[0].open("PUT /page", strings.NewReader(upload), "X-Forwarded-Host: evil.example", "Icdn-Target: /x").Body) //nolint:bodyclose // open sees to it
	if err != nil || string(reply) != "127.0.0.1 shop.example" {
		t.Errorf("PUT got %q, %v", reply, err)
	}
	s.nodes[1].expect(200, upload, "GET /page")

	conn, _, err := websocket.Dial(t.Context(), "ws://"+s.nodes[0].http+"/echo", &websocket.DialOptions{Host: shopHost}) //nolint:bodyclose // Dial owns the body
	s.must(err)
	s.must(conn.Write(t.Context(), websocket.MessageText, []byte("hello")))
	if _, message, err := conn.Read(t.Context()); err != nil || string(message) != "hello" {
		t.Errorf("the echo is %q, %v", message, err)
	}
	s.must(conn.CloseNow())
	s.nodes[1].stop(syscall.SIGKILL)
	s.nodes[0].expect(502, "the egress n1", "GET /other")
}

func TestStaleWhileRevalidateAndIfError(t *testing.T) {
	s := newSite(t, 2, "")
	var version atomic.Int64
	s.HandleFunc("/{control}", func(w http.ResponseWriter, r *http.Request) {
		if version.Load() < 0 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		w.Header()["Cache-Control"], w.Header()["Age"] = []string{"max-age=10, " + r.PathValue("control")}, []string{"20"}
		_, _ = fmt.Fprint(w, version.Load())
	})
	for _, control := range []string{"stale-while-revalidate=99", "stale-if-error=99", "stale-if-error=5"} {
		s.nodes[0].expect(200, "0", "GET /"+control)
	}
	version.Store(1)
	s.nodes[0].expect(200, "0", "GET /stale-while-revalidate=99")
	s.eventually("the refresh", func() bool {
		body, _ := io.ReadAll(s.nodes[0].open("GET /stale-while-revalidate=99", nil).Body) //nolint:bodyclose // open sees to it
		return string(body) == "1"
	})
	version.Store(-1)
	s.nodes[1].expect(200, "0", "GET /stale-if-error=99")
	s.nodes[0].expect(503, "", "GET /stale-if-error=5")
}

func TestItIsNoOpenProxy(t *testing.T) {
	s := planSite(t, 1, "")
	s.write("network.yaml", "%s", strings.Replace(s.read("network.yaml"), s.server.URL, s.server.URL+"/public", 1))
	s.boot("")
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("another server was reached") }))
	defer elsewhere.Close()
	s.HandleFunc("/secret", func(http.ResponseWriter, *http.Request) { t.Error("a path outside the base was reached") })
	s.Handle("/public/away", http.RedirectHandler(elsewhere.URL, http.StatusFound))
	s.file("/public/a", holding("a"))
	other := elsewhere.Listener.Addr().String()
	for line, status := range map[string]int{
		"GET http://shop.example/a": 200, "GET /away": 302, "GET " + elsewhere.URL: 421, "CONNECT " + other: 405,
		"GET /../secret": 400, "GET /%2e%2e%2fsecret": 400, "GET /@" + other: 404,
	} {
		conn, err := net.Dial("tcp", s.nodes[0].http)
		s.must(err)
		_, _ = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: shop.example\r\n\r\n", line)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		s.must(err)
		if _, _ = conn.Close(), response.Body.Close(); response.StatusCode != status {
			t.Errorf("%s got %d, want %d", line, response.StatusCode, status)
		}
	}
	for _, name := range []string{"...../secret", "..%2Fsecret", "away", url.PathEscape("@" + other)} {
		s.fails("has nothing named", "n0", "icdnd", "get", "/web/shop/"+name)
	}
}

func TestPurgeReachesEveryNodeAndOneThatWasCutOff(t *testing.T) {
	parallelUnlessRace(t)
	s := planSite(t, 3, "egress: [n0]")
	s.boot("")
	content := holding("old")
	paths := []string{"/img/a.png", "/img/ab.png", "/css/a.css", "/js/lib1.js", "/keep"}
	for _, path := range paths {
		s.file(path, content)
		for _, d := range s.nodes {
			d.expect(200, "old", "GET "+path)
		}
	}
	content.Store(new("new"))
	purge := func(target string) string { return s.run("", "icdnd", "purge", target, "--admin", s.nodes[1].admin) }
	s.contains(purge("http://shop.example/img/a.png"), "n0, n1, n2")
	s.nodes[2].expect(200, "new", "GET /img/a.png")
	s.nodes[2].expect(200, "old", "GET /img/ab.png")
	purge("https://Shop.example/img/")
	purge("http://shop.example/js/lib*")
	s.must(s.nodes[2].cmd.Process.Signal(syscall.SIGSTOP))
	s.contains(purge("/web/shop/css"), "not reached", "n2;")
	s.nodes[1].stop(syscall.SIGKILL) // so that it has to come from a neighbour
	s.must(s.nodes[2].cmd.Process.Signal(syscall.SIGCONT))
	s.eventually("the purge to catch up", func() bool {
		body, _ := io.ReadAll(s.nodes[2].open("GET /css/a.css", nil).Body) //nolint:bodyclose // open sees to it
		return string(body) == "new"
	})
	for i, path := range paths {
		s.nodes[2].expect(200, []string{"new", "old"}[i/4], "GET "+path)
	}
	s.fails(`no origin in the directory has the host "other.example"`, "", "icdnd", "purge", "http://other.example/", "--admin", s.nodes[0].admin)
}

func TestADownloadOutlivesItsEgress(t *testing.T) {
	parallelUnlessRace(t)
	s := newSite(t, 3, "")
	content := s.randomFile("film", 60*mib)
	s.file("/film", holding(content))
	egress, others := s.roles("/web/shop/film")
	out := &interrupter{at: 4 * mib, halfway: func() { egress.stop(syscall.SIGKILL) }}
	if _, err := io.Copy(struct{ io.Writer }{out}, others[0].open("GET /film", nil).Body); err != nil || out.String() != content { //nolint:bodyclose // open sees to it
		t.Errorf("got %d bytes, %v", out.Len(), err)
	}
}

func TestTheFirstByteDoesNotWaitAndStalledClientsHoldNobodyUp(t *testing.T) {
	s := newSite(t, 2, "")
	content, release := s.randomFile("film", 30*mib), make(chan struct{})
	s.HandleFunc("/film", func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Cache-Control"], w.Header()["Content-Length"] = []string{"max-age=99"}, []string{fmt.Sprint(len(content))}
		_, _ = io.WriteString(w, content[:3*mib])
		<-release
		_, _ = io.WriteString(w, content[3*mib:])
	})
	for range 40 {
		_, err := s.nodes[0].open("GET /film", nil).Body.Read(make([]byte, 1)) //nolint:bodyclose // open sees to it
		s.must(err)
	}
	close(release)
	s.nodes[0].expect(200, content, "GET /film")
}

func TestHTTP2AndAnNDNOriginWithAHost(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/a b/é%.mp4", mib)
	l.write("files/index.html", "<p>hello")
	l.write("files/empty", "")
	origin, secure := l.origin("origin"), httptest.NewTLSServer(nil)
	secure.Close()
	key, err := x509.MarshalPKCS8PrivateKey(secure.TLS.Certificates[0].PrivateKey)
	l.must(err)
	l.write("tls.pem", "%s%s", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	https := fmt.Sprint("127.0.0.1:", l.port())
	edge := l.planCDN(1, fmt.Sprintf("origins: [{prefix: /video, host: %s, addresses: %q}]", shopHost, origin.udp())).
		boot("tls_cert: tls.pem\ntls_key: tls.pem\nhttps: " + https).nodes[0]

	const path = "/a%20b/%C3%A9%25.mp4"
	header := edge.expect(200, content, "GET "+path)
	edge.expect(206, content[7990:500_001], "GET "+path, "Range: bytes=7990-500000")
	edge.expect(304, "", "GET "+path, "If-None-Match: "+header.Get("Etag"))
	l.contains(edge.expect(200, "<p>hello", "GET /").Get("Content-Type"), "text/html")
	edge.expect(200, "", "GET /empty")
	edge.expect(404, "nothing named", "GET /missing")

	roots := x509.NewCertPool()
	roots.AddCert(secure.Certificate())
	request, _ := http.NewRequest(http.MethodGet, "https://"+https+path, nil)
	request.Host = shopHost
	response, err := (&http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}).RoundTrip(request)
	l.must(err)
	defer response.Body.Close()
	if body, err := io.ReadAll(response.Body); err != nil || string(body) != content || response.ProtoMajor != 2 {
		t.Errorf("%s gave %d bytes, %v", response.Proto, len(body), err)
	}
}

func TestDemoInFrontOfAWebSite(t *testing.T) {
	parallelUnlessRace(t)
	s := planSite(t, 0, "")
	s.file("/page", holding("hello"))
	s.contains(s.run("", "icdnd", "demo", "--once", "--origin", s.server.URL+"/page"), `"icdn-sea; hit"`, "-egress; hit")
	if s.server.Close(); s.requests.Load() != 2 {
		t.Errorf("two partitions cost %d requests", s.requests.Load())
	}
	s.fails("connection refused", "", "icdnd", "demo", "--once", "--origin", s.server.URL)
}
