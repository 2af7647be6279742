package httpcache

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"
)

// headerOf reads "Name: value" pairs with | between them.
func headerOf(text string) http.Header {
	header := http.Header{}
	for line := range strings.SplitSeq(text, "|") {
		if name, value, ok := strings.Cut(line, ": "); ok {
			header.Add(name, value)
		}
	}
	return header
}

const (
	fresh     = "Cache-Control: max-age=60"
	tenDays   = "Date: Thu, 11 Jan 2024 00:00:00 GMT|Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT"
	notShared = -1
)

func TestWhatIsSharedAndForHowLong(t *testing.T) {
	for _, c := range []struct {
		sent, reply           string
		status, ttl, lifetime int
	}{
		{reply: fresh, lifetime: 60},
		{reply: "Cache-Control: max-age=60, s-maxage=5", lifetime: 5},
		{reply: "Date: Mon, 01 Jan 2024 00:00:00 GMT|Expires: Mon, 01 Jan 2024 00:01:30 GMT", lifetime: 90},
		{reply: tenDays, lifetime: 86400},
		{reply: "Cache-Control: no-cache, max-age=60", lifetime: 0},
		{reply: fresh, status: 503, lifetime: 60},
		{reply: tenDays, status: 302, lifetime: notShared},
		{reply: fresh, status: 206, lifetime: notShared},

		{reply: "Cache-Control: max-age=60, Private", lifetime: notShared},
		{reply: fresh + `|Cache-Control: private="X-User"`, lifetime: notShared},
		{reply: "Cache-Control: max-age=60; private", lifetime: notShared},
		{reply: "Cache-Control: max-age=60, no-cache no-store", lifetime: notShared},
		{reply: `Cache-Control: max-age=60, note="not private"`, lifetime: 60},
		{reply: "Cache-Control: no-store", lifetime: notShared},
		{reply: "Cache-Control: public, max-age=60|Set-Cookie: a=1", lifetime: notShared},
		{reply: fresh + "|Vary: Accept, *", lifetime: notShared},
		{reply: fresh + "|X-Accel-Expires: 0", lifetime: notShared},
		{sent: "Authorization: a", reply: "Cache-Control: public, max-age=60", lifetime: notShared},
		{sent: "Range: bytes=0-", reply: fresh + "|Vary: Range", lifetime: notShared},

		{sent: "Cookie: a=1", reply: fresh, lifetime: 60},
		{sent: "Cookie: a=1", reply: fresh + "|Vary: cookie", lifetime: notShared},
		{sent: "Cookie: a=1", reply: tenDays, lifetime: notShared},
		{sent: "Cookie: a=1", reply: "Cache-Control: max-age=0|" + tenDays, lifetime: notShared},
		{sent: "Cookie: a=1", reply: "Expires: 0|" + tenDays, lifetime: notShared},
		{reply: fresh + "|Vary: Cookie", lifetime: 60},

		{reply: fresh + "|CDN-Cache-Control: no-store", lifetime: notShared},
		{reply: fresh + "|CDN-Cache-Control: private", lifetime: notShared},
		{reply: fresh + "|CDN-Cache-Control: No-Store, &", lifetime: notShared},
		{reply: fresh + "|CDN-Cache-Control: no-cache", lifetime: 0},
		{reply: "Cache-Control: no-store|CDN-Cache-Control: max-age=9", lifetime: 9},
		{reply: fresh + "|CDN-Cache-Control: max-age=1, max-age=9;a=b", lifetime: 9},
		{reply: fresh + `|CDN-Cache-Control: max-age="9"`, lifetime: 60},
		{reply: "Cache-Control: private|CDN-Cache-Control: max-age=9, &", lifetime: notShared},
		{reply: "Cache-Control: private|CDN-Cache-Control: stale-if-error=9|" + tenDays, lifetime: notShared},
		{reply: "CDN-Cache-Control: max-age=9|Set-Cookie: a=1", lifetime: notShared},
		{reply: fresh + "|Surrogate-Control: no-store;other", lifetime: notShared},
		{reply: fresh + "|Surrogate-Control: max-age=9+30", lifetime: 9},
		{reply: fresh + "|Surrogate-Control: max-age=9;other", lifetime: 60},
		{reply: "Cache-Control: private|Surrogate-Control: max-age=9", lifetime: notShared},

		{ttl: 9, lifetime: 9},
		{ttl: 9, reply: "Cache-Control: no-cache", lifetime: 9},
		{ttl: 9, status: 404, lifetime: 0},
		{ttl: 9, reply: "Cache-Control: private", lifetime: notShared},
		{ttl: 9, reply: "Set-Cookie: a=1", lifetime: notShared},
		{ttl: 9, sent: "Cookie: a=1", lifetime: notShared},
	} {
		d := Decide(Exchange{headerOf(c.sent), max(c.status, 200), headerOf(c.reply), time.Duration(c.ttl) * time.Second})
		got := int(d.Lifetime / time.Second)
		if !d.Shared {
			got = notShared
		}
		if got != c.lifetime || d.Reason == "" {
			t.Errorf("%+v: got %d, since %q", c, got, d.Reason)
		}
	}
}

func TestWhichRequestsGetASharedReply(t *testing.T) {
	for _, c := range []struct {
		vary, first, second string
		suits               bool
	}{
		{"", "Accept: a", "Accept: b", true},
		{"Accept", "Accept: a", "Accept: b", false},
		{"accept", "Accept: a, b", "Accept: a|Accept: b", true},
		{"Accept-Encoding", "Accept-Encoding: GZIP", "Accept-Encoding: gzip", true},
		{"X-A", "X-A: a", "X-A: A", false},
		{"X-A", "", "X-A: ", false},
		{"X-A, X-B", "X-A: a", "X-B: a", false},
		{"Cookie", "", "Cookie: a=1", false},
		{"Range", "", "Range: bytes=0-1", true},
	} {
		d := Decide(Exchange{Sent: headerOf(c.first), Status: 200, Reply: headerOf(fresh + "|Vary: " + c.vary)})
		if !d.Shared || d.Suits(headerOf(c.second)) != c.suits {
			t.Errorf("%+v: shared is %v", c, d.Shared)
		}
	}
}

func manifestOf(reply string, length int64) *Manifest {
	m := NewManifest(Exchange{Status: 200, Reply: headerOf(reply)}, time.Now(), time.Now())
	m.Length = length
	return m
}

func TestWhatHeadersSayOfTwoBodies(t *testing.T) {
	const later = "Last-Modified: Tue, 02 Jan 2024 00:00:00 GMT"
	for _, c := range []struct {
		first, second string
		want          Likeness
	}{
		{`Etag: "1"`, `Etag: "1"`, Same},
		{tenDays, tenDays, Same},
		{`Etag: "1"|` + tenDays, `Etag: "1"|` + later, Different},
		{`Etag: "1"|` + later, `Etag: "2"|` + later, Alike},
		{`Etag: "1"`, `Etag: "2"`, Different},
		{`Etag: "1"`, `Etag: "1"|Content-Encoding: gzip`, Different},
		{`Etag: W/"1"`, `Etag: W/"1"`, Alike},
		{"", "", Alike},
	} {
		if got := manifestOf(c.first, 9).Compare(manifestOf(c.second, 9)); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
	if manifestOf(`Etag: "1"`, 9).Compare(manifestOf(`Etag: "1"`, 10)) != Different {
		t.Error("bodies of two lengths are not different")
	}
}

func TestRangesOfAHundredBytes(t *testing.T) {
	m := manifestOf(`Etag: "1"`, 100)
	whole := []Span{{-1, -1}}
	for request, want := range map[string][]Span{
		"Range: bytes=0-9":                     {{0, 10}},
		"Range: bytes=90-":                     {{90, 100}},
		"Range: bytes=-500":                    {{0, 100}},
		"Range: bytes=5-99999999999999999999":  {{5, 100}},
		"Range: bytes=50-59, 0-0, 200-":        {{50, 60}, {0, 1}},
		"Range: bytes=100-":                    nil,
		"Range: bytes=0-,0-":                   whole,
		"Range: bytes=9-5":                     whole,
		"Range: items=0-9":                     whole,
		`Range: bytes=0-9|If-Range: "1"`:       {{0, 10}},
		`Range: bytes=0-9|If-Range: "another"`: whole,
	} {
		got, partial := m.Ranges(headerOf(request))
		if !partial {
			got = whole
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, want %v", request, got, want)
		}
	}
}

func TestFieldsKeepEveryValueApart(t *testing.T) {
	header := headerOf("B: 1|A: \xff|B: |B: 3|C: x")
	unpacked := FieldsOf(header).Header()
	if !reflect.DeepEqual(unpacked, header) {
		t.Errorf("got %q", unpacked)
	}
	unpacked.Add("B", "4")
	if unpacked.Get("C") != "x" {
		t.Error("adding to one name has overwritten the next")
	}
}
