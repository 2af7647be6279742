// Package httpcache holds the rules of a shared HTTP cache (RFC 9111 and RFC 5861), and a table of
// stored replies that applies them. Bodies are kept elsewhere.
package httpcache

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

const (
	maxSeconds = 1 << 31
	forever    = maxSeconds * time.Second
	// A reply without explicit freshness gets a tenth of its age since Last-Modified, up to maxHeuristic.
	maxHeuristic = 24 * time.Hour
)

var heuristicStatuses = []int{200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501}

// Manifest is a stored reply without its body. It does not change once it is in a Table.
type Manifest struct {
	Status int         `json:"status"`
	Header http.Header `json:"-"`
	// Name is that of the body, with its version.
	Name ndn.Name `json:"name"`
	// Length is -1 while it is unknown.
	Length int64 `json:"length"`
	// Digests holds the SHA-256 of some chunks, by number.
	Digests map[int][]byte `json:"digests,omitempty"`
	// Quick is true if the web server sent the start of a large body without delay.
	Quick bool `json:"quick,omitempty"`
	// Lifetime and Age, which is as of Received, are in nanoseconds.
	Lifetime time.Duration `json:"lifetime"`
	Age      time.Duration `json:"age"`
	Received time.Time     `json:"-"`

	variant string
}

// list splits a header's values at the commas that are outside quotes, and drops empty members.
func list(values []string) (members []string) {
	for _, value := range values {
		start, quoted := 0, false
		for i := 0; i <= len(value); i++ {
			switch {
			case i == len(value) || value[i] == ',' && !quoted:
				if member := strings.TrimSpace(value[start:i]); member != "" {
					members = append(members, member)
				}
				start = i + 1
			case value[i] == '"':
				quoted = !quoted
			case value[i] == '\\' && quoted && i+1 < len(value):
				i++
			}
		}
	}
	return members
}

// directives is a Cache-Control header. Of a repeated directive the first counts.
type directives map[string]string

func directivesOf(header http.Header) (d directives) {
	for _, member := range slices.Backward(list(header["Cache-Control"])) {
		if d == nil {
			d = directives{}
		}
		name, value, _ := strings.Cut(member, "=")
		d[strings.ToLower(name)] = strings.Trim(value, `"`)
	}
	return d
}

func (d directives) has(names ...string) bool {
	return slices.ContainsFunc(names, func(name string) bool { _, ok := d[name]; return ok })
}

func seconds(text string) (time.Duration, bool) {
	n, _ := strconv.ParseUint(text, 10, 64) // too large a number gives the largest
	return time.Duration(min(n, maxSeconds)) * time.Second, text != "" && strings.Trim(text, "0123456789") == ""
}

// seconds returns 0 for a directive that is absent or malformed.
func (d directives) seconds(name string) time.Duration {
	value, _ := seconds(d[name])
	return value
}

func date(header http.Header, name string) (time.Time, bool) {
	at, err := http.ParseTime(header.Get(name))
	return at, err == nil
}

// DropHopByHop removes the headers that concern only one connection.
func DropHopByHop(header http.Header) {
	for _, name := range append(list(header["Connection"]), "Connection", "Keep-Alive", "Proxy-Authenticate",
		"Proxy-Authentication-Info", "Proxy-Authorization", "Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade") {
		header.Del(name)
	}
}

// TakeCookies moves the headers that are for one client only into a header of their own.
func TakeCookies(header http.Header) http.Header {
	cookies := http.Header{}
	for _, name := range []string{"Set-Cookie", "Set-Cookie2"} {
		if header[name] != nil {
			cookies[name] = header[name]
			delete(header, name)
		}
	}
	return cookies
}

// Cacheable reports whether a request may be answered from the cache, or its reply stored.
func Cacheable(r *http.Request) bool {
	h := r.Header
	return (r.Method == http.MethodGet || r.Method == http.MethodHead) && r.ContentLength == 0 && h["Authorization"] == nil &&
		h["Upgrade"] == nil && h["If-Match"] == nil && h["If-Unmodified-Since"] == nil && !directivesOf(h).has("no-store")
}

func varyNames(header http.Header) (names []string) {
	for _, name := range list(header["Vary"]) {
		names = append(names, http.CanonicalHeaderKey(name))
	}
	return names
}

// Storable reports whether a reply to a cacheable request may be given to others. It is stricter than
// the RFC where cookies are involved: then the origin must have stated a lifetime, and must not vary by them.
func Storable(request http.Header, status int, reply http.Header) bool {
	d, vary := directivesOf(reply), varyNames(reply)
	explicit := d.has("s-maxage", "max-age", "public") || reply["Expires"] != nil
	switch {
	case status < 200 || status == 206 || status == 304 || status == 412 || status == 416:
		return false
	case d.has("no-store", "private") || d.has("must-understand") && http.StatusText(status) == "" || slices.Contains(vary, "*"):
		return false
	case request["Cookie"] != nil && slices.Contains(vary, "Cookie"):
		return false
	}
	return explicit || slices.Contains(heuristicStatuses, status) && request["Cookie"] == nil && reply["Set-Cookie"] == nil
}

// NewManifest works out the freshness of a reply that was asked for at one time and arrived at another.
// It keeps the header, and gives it a Date if it has none.
func NewManifest(status int, header http.Header, asked, arrived time.Time) *Manifest {
	m := &Manifest{Status: status, Header: header, Received: arrived}
	sent, dated := date(header, "Date")
	if !dated {
		sent = arrived
	}
	if header["Date"] == nil {
		header.Set("Date", arrived.UTC().Format(http.TimeFormat))
	}
	age, valid := seconds(header.Get("Age"))
	if len(header["Age"]) > 1 || len(header["Age"]) == 1 && !valid {
		age = forever
	}
	// Date has whole seconds, so up to one second of the apparent age is only rounding.
	m.Age = max(min(arrived.Sub(sent), forever)-time.Second, age+arrived.Sub(asked))
	expires, _ := date(header, "Expires")
	modified, hasModified := date(header, "Last-Modified")
	switch d := directivesOf(header); {
	case d.has("no-cache"):
	case d.has("s-maxage"):
		m.Lifetime = d.seconds("s-maxage")
	case d.has("max-age"):
		m.Lifetime = d.seconds("max-age")
	case header["Expires"] != nil:
		m.Lifetime = min(max(expires.Sub(sent), 0), forever)
	case hasModified:
		m.Lifetime = min(max(sent.Sub(modified)/10, 0), maxHeuristic)
	}
	return m
}

// Refreshed returns the manifest as a 304 reply updates it. What describes the stored bytes stays.
func (m *Manifest) Refreshed(update http.Header, asked, arrived time.Time) *Manifest {
	header := m.Header.Clone()
	delete(header, "Age")
	delete(header, "Date")
	for name, values := range update {
		if !slices.Contains([]string{"Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Etag"}, name) {
			header[name] = values
		}
	}
	fresh := NewManifest(m.Status, header, asked, arrived)
	fresh.Name, fresh.Length, fresh.Digests = m.Name, m.Length, m.Digests
	return fresh
}

// AgeNow returns the reply's present age.
func (m *Manifest) AgeNow() time.Duration { return m.Age + time.Since(m.Received) }

// Worthwhile reports whether storing the reply could ever spare the origin.
func (m *Manifest) Worthwhile() bool {
	return m.Lifetime > m.Age || m.Header["Etag"] != nil || m.Header["Last-Modified"] != nil ||
		directivesOf(m.Header).has("stale-while-revalidate", "stale-if-error")
}

// StrongValidator returns what identifies the exact bytes, or "".
func (m *Manifest) StrongValidator() string {
	if tag := m.Header.Get("Etag"); tag != "" {
		if strings.HasPrefix(tag, "W/") {
			return ""
		}
		return tag
	}
	sent, _ := date(m.Header, "Date")
	if modified, ok := date(m.Header, "Last-Modified"); ok && sent.Sub(modified) >= time.Second {
		return m.Header.Get("Last-Modified")
	}
	return ""
}

// Selecting returns the request's headers that the reply varies by.
func (m *Manifest) Selecting(request http.Header) http.Header {
	selecting := http.Header{}
	for _, name := range varyNames(m.Header) {
		if request[name] != nil {
			selecting[name] = slices.Clone(request[name])
		}
	}
	return selecting
}

// Variant returns a key that is equal for requests that would get this same reply.
func (m *Manifest) Variant(request http.Header) (key string) {
	for _, name := range varyNames(m.Header) {
		value := strings.Join(list(request[name]), ",")
		if name == "Accept-Language" || name == "Accept-Encoding" {
			value = strings.ToLower(strings.ReplaceAll(value, " ", ""))
		}
		if key += "\n" + name; request[name] != nil {
			key += ":" + value
		}
	}
	return key
}

// mayBeStale reports whether the reply is at most allowance past its lifetime and does not forbid that.
func (m *Manifest) mayBeStale(allowance func(reply directives) time.Duration) bool {
	d := directivesOf(m.Header)
	return !d.has("must-revalidate", "proxy-revalidate", "no-cache") && m.AgeNow() < m.Lifetime+allowance(d)
}

func wantsValidation(request http.Header, d directives) bool {
	return d.has("no-cache") || d == nil && strings.EqualFold(request.Get("Pragma"), "no-cache")
}

// satisfies reports whether the reply may be used for a request without asking upstream.
func (m *Manifest) satisfies(request http.Header) bool {
	d, age := directivesOf(request), m.AgeNow()
	if wantsValidation(request, d) || d.has("max-age") && age > d.seconds("max-age") {
		return false
	}
	return age+d.seconds("min-fresh") < m.Lifetime || d.has("max-stale") && m.mayBeStale(func(reply directives) time.Duration {
		if reply.has("s-maxage") {
			return 0
		} else if d["max-stale"] == "" {
			return forever
		}
		return d.seconds("max-stale")
	})
}

// NotModified reports whether a conditional request is to get a 304.
func (m *Manifest) NotModified(request http.Header) bool {
	if m.Status/100 != 2 {
		return false
	}
	if tags := request["If-None-Match"]; tags != nil {
		own := strings.TrimPrefix(m.Header.Get("Etag"), "W/")
		return slices.ContainsFunc(list(tags), func(tag string) bool { return tag == "*" || strings.TrimPrefix(tag, "W/") == own })
	}
	if request["If-Modified-Since"] == nil {
		return false
	}
	since, valid := date(request, "If-Modified-Since")
	modified, known := date(m.Header, "Last-Modified")
	if !known {
		modified, known = date(m.Header, "Date")
	}
	return valid && known && !modified.After(since)
}

// ParseRange reads a Range header with one range of bytes. For "-N", first is -N. Without an end, last is -1.
func ParseRange(header string) (first, last int64, ok bool) {
	spec, inBytes := strings.CutPrefix(strings.ToLower(header), "bytes=")
	from, to, dashed := strings.Cut(strings.TrimSpace(spec), "-")
	start, startErr := strconv.ParseUint(from, 10, 62)
	end, endErr := strconv.ParseUint(to, 10, 62)
	switch {
	case !inBytes || !dashed:
		return 0, 0, false
	case from == "":
		return -int64(end), -1, endErr == nil && end > 0
	case to == "":
		return int64(start), -1, startErr == nil
	}
	return int64(start), int64(end), startErr == nil && endErr == nil && start <= end
}

// Range returns the bytes [start, end) that a request asks for, and whether that is a part. A start
// at or beyond the length cannot be satisfied. Several ranges get the whole, as RFC 9110 allows.
func (m *Manifest) Range(request http.Header) (start, end int64, partial bool) {
	if request["Range"] == nil {
		return 0, m.Length, false
	}
	first, last, ok := ParseRange(request.Get("Range"))
	condition := request.Get("If-Range")
	unchanged := condition == "" || m.StrongValidator() != "" && (condition == m.StrongValidator() || condition == m.Header.Get("Last-Modified"))
	switch {
	case !ok || !unchanged || m.Status != http.StatusOK || m.Length <= 0:
		return 0, m.Length, false
	case first < 0:
		return max(m.Length+first, 0), m.Length, true
	case last < 0:
		return first, m.Length, true
	}
	return first, min(last+1, m.Length), true
}
