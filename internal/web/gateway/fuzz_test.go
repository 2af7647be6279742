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
	body := httpcache.Body{Name: ndn.MustParseName("/a/v=1"), Length: 99}
	f.Add(encodeManifest(&httpcache.Manifest{Status: 200, Body: body, Header: httpcache.FieldsOf(header)}, nil, "hit"), "bytes=5-9,-3")
	f.Fuzz(func(t *testing.T, encoded []byte, value string) {
		request := http.Header{"Range": {value}, "If-None-Match": {value}, "Cache-Control": {value}, "Accept": {value}}
		result, err := decodeManifest(bytes.NewReader(encoded), resource{}, request)
		if err != nil {
			return
		}
		m := result.Manifest
		m.NotModified(request)
		httpcache.Cacheable(&http.Request{Method: http.MethodGet, Header: request})
		parts, _ := m.Ranges(request)
		for _, part := range parts {
			if part.Start < 0 || part.End <= part.Start || part.End > m.Length {
				t.Fatalf("%q of %d bytes is %v", value, m.Length, part)
			}
		}
		again, err := decodeManifest(bytes.NewReader(encodeManifest(m, nil, "")), resource{}, request)
		if err == nil && !again.Manifest.Name.Equal(m.Name) {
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
