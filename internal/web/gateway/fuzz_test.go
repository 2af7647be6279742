package gateway

import (
	"bytes"
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

func FuzzManifests(f *testing.F) {
	header := http.Header{"Etag": {`"a"`}, "Vary": {"Accept"}, "Cache-Control": {`max-age=9, private="a,b"`}}
	f.Add(encodeManifest(&httpcache.Manifest{Status: 200, Name: ndn.MustParseName("/a/v=1"), Length: 99, Header: header}, nil, "hit"), "bytes=5-9")
	f.Fuzz(func(t *testing.T, encoded []byte, value string) {
		result, err := decodeManifest(bytes.NewReader(encoded))
		if err != nil {
			return
		}
		m, request := result.Manifest, http.Header{"Range": {value}, "If-None-Match": {value}, "Cache-Control": {value}, "Accept": {value}}
		m.NotModified(request)
		m.Variant(request)
		httpcache.Cacheable(&http.Request{Method: http.MethodGet, Header: request})
		if start, end, partial := m.Range(request); partial && start < m.Length && (start < 0 || end <= start || end > m.Length) {
			t.Fatalf("%q of %d bytes is [%d, %d)", value, m.Length, start, end)
		}
		if again, err := decodeManifest(bytes.NewReader(encodeManifest(m, nil, ""))); err == nil && !again.Manifest.Name.Equal(m.Name) {
			t.Fatal("the name does not survive encoding")
		}
	})
}

func FuzzTargets(f *testing.F) {
	f.Add("/a%20b/c%2Fd;e?f=g")
	site := &directory.Origin{Prefix: ndn.MustParseName("/web")}
	f.Fuzz(func(t *testing.T, target string) {
		if checkTarget(target) != nil {
			return
		}
		name := objectName(site, target)
		if back, ok := targetOf(site, name); len(name) > maxNameBytes+20 || ok && !objectName(site, back).Equal(name) {
			t.Fatalf("%q is named %s, which is fetched as %q", target, name, back)
		}
	})
}
