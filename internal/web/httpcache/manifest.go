package httpcache

import (
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

// Manifest is a reply without its body. It does not change once it is in a Table.
type Manifest struct {
	Decision
	Body
	Status int
	Header Fields
	// Age is as of Received.
	Age      time.Duration
	Received time.Time

	key Key
}

// Body says where a reply's bytes are found.
type Body struct {
	// Name ends in a version, which stands for fixed bytes.
	Name ndn.Name
	// Length is -1 while it is unknown.
	Length int64
	// Digests has the SHA-256 of the first chunks, one after the other.
	Digests []byte
	// Egress is the node that fetched the body. It is empty for one of the first release.
	Egress string
	// Arriving is true if the egress has not yet received all of it.
	Arriving bool
	// Quick is true if the web server sent the start of a large body without delay.
	Quick bool
}

// Digest returns a chunk's digest if the manifest has it.
func (b *Body) Digest(index int) (digest [sha256.Size]byte, ok bool) {
	if index >= len(b.Digests)/sha256.Size {
		return digest, false
	}
	return [sha256.Size]byte(b.Digests[index*sha256.Size:]), true
}

// NewManifest describes a reply that was asked for at one time and arrived at another. The caller adds the body.
func NewManifest(x Exchange, asked, arrived time.Time) *Manifest {
	m := &Manifest{Decision: Decide(x), Status: x.Status, Age: initialAge(x.Reply, asked, arrived), Received: arrived}
	header := x.Reply.Clone()
	DropHopByHop(header)
	TakeCookies(header)
	delete(header, "Content-Length")
	if header["Date"] == nil {
		header.Set("Date", arrived.UTC().Format(http.TimeFormat))
	}
	m.Header = FieldsOf(header)
	return m
}

// initialAge follows RFC 9111 section 4.2.3.
func initialAge(reply http.Header, asked, arrived time.Time) time.Duration {
	sent, dated := date(reply.Get("Date"))
	if !dated {
		sent = arrived
	}
	age, valid := seconds(reply.Get("Age"))
	if len(reply["Age"]) > 1 || len(reply["Age"]) == 1 && !valid {
		age = forever
	}
	// Date has whole seconds, so up to one second of the apparent age is only rounding.
	apparent := min(arrived.Sub(sent), forever) - time.Second
	return max(apparent, age+arrived.Sub(asked))
}

// ConfirmedBy reports whether the header of a 304 is about this reply, and not another version.
func (m *Manifest) ConfirmedBy(update http.Header) bool {
	if tag, own := update.Get("Etag"), m.Header.Get("Etag"); tag != "" && own != "" {
		return weakly(tag) == weakly(own)
	}
	modified, own := update.Get("Last-Modified"), m.Header.Get("Last-Modified")
	return modified == "" || own == "" || modified == own
}

// UpdatedHeader returns the stored header as a 304 changes it. What describes the stored bytes stays.
func (m *Manifest) UpdatedHeader(update http.Header) http.Header {
	header := m.Header.Header()
	delete(header, "Age")
	delete(header, "Date")
	for name, values := range update {
		if !slices.Contains([]string{"Content-Length", "Content-Encoding", "Content-Range", "Content-Md5", "Etag"}, name) {
			header[name] = values
		}
	}
	return header
}

func weakly(tag string) string { return strings.TrimPrefix(tag, "W/") }

// AgeNow returns the reply's present age.
func (m *Manifest) AgeNow() time.Duration { return m.Age + time.Since(m.Received) }

// Worthwhile reports whether storing the reply could ever spare the web server.
func (m *Manifest) Worthwhile() bool {
	return m.Lifetime+m.WhileRevalidate+m.IfError > 0 || m.Header.Get("Etag") != "" || m.Header.Get("Last-Modified") != ""
}

// StrongValidator returns what the web server claims to identify the exact bytes, or "".
func (m *Manifest) StrongValidator() string {
	if tag := m.Header.Get("Etag"); tag != "" {
		if weakly(tag) != tag {
			return ""
		}
		return tag
	}
	sent, _ := date(m.Header.Get("Date"))
	modified, known := date(m.Header.Get("Last-Modified"))
	if known && sent.Sub(modified) >= time.Second {
		return m.Header.Get("Last-Modified")
	}
	return ""
}

// Likeness is what two replies' headers say about their bodies.
type Likeness int

// The bodies are Different, or Alike if only their bytes can tell, or the Same by a strong validator.
const (
	Different Likeness = iota
	Alike
	Same
)

// Compare judges whether another reply has the same body. The servers behind a load balancer may each have
// an ETag of their own for one file.
func (m *Manifest) Compare(other *Manifest) Likeness {
	if m.Status != other.Status || m.Length != other.Length && m.Length >= 0 && other.Length >= 0 {
		return Different
	}
	for _, name := range []string{"Last-Modified", "Content-Type", "Content-Encoding", "Content-Language"} {
		if m.Header.Get(name) != other.Header.Get(name) {
			return Different
		}
	}
	sameTag := m.Header.Get("Etag") == other.Header.Get("Etag")
	switch {
	case sameTag && m.StrongValidator() != "":
		return Same
	case sameTag || m.Header.Get("Last-Modified") != "":
		return Alike
	}
	return Different
}

// isWithin reports whether the reply is less than an allowance past its lifetime.
func (m *Manifest) isWithin(allowance time.Duration) bool {
	return allowance > 0 && m.AgeNow() < m.Lifetime+allowance
}

// isUsable reports whether some client could still get the reply without the web server's consent.
func (m *Manifest) isUsable() bool {
	return m.AgeNow() < m.Lifetime+max(m.WhileRevalidate, m.IfError)
}

// grantsStale reports whether a client's own wish for a stale reply may be granted. One that never was
// fresh is for those whom the web server has let in.
func (m *Manifest) grantsStale() bool { return !m.neverStale && m.Lifetime > 0 }

// coversFailure reports whether the reply may stand in for a failure of the web server.
func (m *Manifest) coversFailure(request http.Header) bool {
	wished := cacheControl(request).seconds("stale-if-error")
	return m.isWithin(m.IfError) || m.grantsStale() && m.isWithin(wished)
}

func wantsValidation(request http.Header, d directives) bool {
	return d.has("no-cache") || d == nil && request["Pragma"] != nil && strings.EqualFold(request.Get("Pragma"), "no-cache")
}

// setsOwnTerms reports whether a request asks for a reply that is fresher than the web server demands.
func setsOwnTerms(request http.Header) bool {
	d := cacheControl(request)
	return wantsValidation(request, d) || d.has("max-age", "min-fresh")
}

// satisfies reports whether the reply may be used for a request without asking upstream.
func (m *Manifest) satisfies(request http.Header) bool {
	d, age := cacheControl(request), m.AgeNow()
	switch {
	case wantsValidation(request, d) || d.has("max-age") && age > d.seconds("max-age"):
		return false
	case age+d.seconds("min-fresh") < m.Lifetime:
		return true
	case !d.has("max-stale") || !m.grantsStale() || m.noMaxStale:
		return false
	}
	return d["max-stale"] == "" || m.isWithin(d.seconds("max-stale"))
}

// NotModified reports whether a conditional request is to get a 304.
func (m *Manifest) NotModified(request http.Header) bool {
	if m.Status/100 != 2 {
		return false
	}
	if tags := request["If-None-Match"]; tags != nil {
		own := weakly(m.Header.Get("Etag"))
		return slices.ContainsFunc(List(tags), func(tag string) bool { return tag == "*" || own != "" && weakly(tag) == own })
	}
	if request["If-Modified-Since"] == nil {
		return false
	}
	since, valid := date(request.Get("If-Modified-Since"))
	modified, known := date(m.Header.Get("Last-Modified"))
	if !known {
		modified, known = date(m.Header.Get("Date"))
	}
	return valid && known && !modified.After(since)
}
