package front

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

// The replies follow each other on one connection, so a field that was left over from one would show too.
func TestHeadsAreThoseOfNetHTTP(t *testing.T) {
	many := http.Header{}
	for i := range 52 {
		many.Set("X-"+strings.Repeat("a", i+1), strings.Repeat("v", 100))
	}
	headers := []http.Header{
		{"Etag": {`"a"`}, "Set-Cookie": {"a=1", "b=2"}, "Content-Type": {"a/b"}, "X-Empty": {""}, "X-None": nil},
		{},
		{"X-Split": {"a\r\nX-Forged: b"}, "X-Return": {"a\rb"}, "X-Feed": {"a\nb"}, "X-Padded": {" a\t"}, "X-Text": {"é"}},
		{"Bad Name": {"a"}, "X:\r\nX-Forged": {"a"}, "": {"a"}, "X-B3": {"a"}, "x-lower": {"a"}},
		{"Content-Encoding": {"gzip"}, "Via": {"a"}},
		{"Content-Type": nil, "Via": {"a"}},
		many,
		{"Trailer": {"X-Sum"}, "Via": {"a"}},
	}
	handler := func(w http.ResponseWriter, r *http.Request) {
		var index, status, size int
		var sized bool
		_, _ = fmt.Sscanf(r.URL.Path, "/%d/%d/%d/%t", &index, &status, &size, &sized)
		w.Header().Set("Link", "</hint>")
		w.WriteHeader(http.StatusEarlyHints)
		clear(w.Header())
		maps.Copy(w.Header(), headers[index])
		w.Header().Set("Date", "today")
		if sized {
			w.Header().Set("Content-Length", strconv.Itoa(size))
		}
		w.WriteHeader(status)
		if size > 0 {
			flush(w, strings.Repeat("x", size))
		}
		w.Header().Set("X-Sum", "late")
	}
	reference := httptest.NewServer(http.HandlerFunc(handler))
	defer reference.Close()
	bare := &rig{T: t, protocol: plain, connect: func() (net.Conn, error) { return net.Dial("tcp", reference.Listener.Addr().String()) }}
	theirs := bare.send("")
	ours := onLoopback(t, plain, eager(), handler).send("")

	exchange := func(client *rawClient, path string) []any {
		client.write("GET " + path + " HTTP/1.1\r\nHost: a\r\n\r\n")
		hints := client.head()
		defer hints.Body.Close()
		reply := client.head()
		defer reply.Body.Close()
		body, err := io.ReadAll(reply.Body)
		must(t, err)
		return []any{hints.Header, reply.Status, reply.Header, string(body), reply.Trailer}
	}
	for _, kind := range []string{"200/0/true", "200/10/true", "200/10000/true", "200/10000/false", "304/0/false"} {
		for index := range headers {
			path := fmt.Sprintf("/%d/%s", index, kind)
			if diff := cmp.Diff(exchange(theirs, path), exchange(ours, path)); diff != "" {
				t.Errorf("%s:\n%s", path, diff)
			}
		}
	}
}
