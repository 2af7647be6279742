package gateway

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

const (
	segmentSize   = 8192
	chunkSize     = 2 << 20
	chunkSegments = chunkSize / segmentSize
	// A longer name would not leave room for a segment. The rest of the URL is then replaced by its hash.
	maxNameBytes      = 320
	maxNameComponents = 28
)

// hostOf returns a Host header as the directory writes it.
func hostOf(header string) string {
	if host, _, err := net.SplitHostPort(header); err == nil {
		header = host
	}
	return strings.TrimSuffix(strings.ToLower(header), ".")
}

// objectName returns the name of the object at a request target such as /a/b?c: the site's prefix,
// a component for each part of the path, and 32=?c.
func objectName(site *directory.Origin, target string) ndn.Name {
	path, query, hasQuery := strings.Cut(target, "?")
	var components []ndn.Component
	for part := range strings.SplitSeq(strings.TrimPrefix(path, "/"), "/") {
		if plain, err := url.PathUnescape(part); err == nil {
			part = plain
		}
		components = append(components, ndn.Generic(part))
	}
	if hasQuery {
		components = append(components, ndn.NewComponent(ndn.TypeKeyword, []byte("?"+query)))
	}
	name, count := site.Prefix.Clone(), site.Prefix.Len()
	for _, component := range components {
		if count++; len(name)+len(component) > maxNameBytes || count > maxNameComponents {
			digest := sha256.Sum256([]byte(target))
			return name.Append(ndn.NewComponent(ndn.TypeKeyword, append([]byte("#"), digest[:16]...)))
		}
		name = append(name, component...)
	}
	return name
}

// targetOf is the inverse of objectName, where there is one.
func targetOf(site *directory.Origin, content ndn.Name) (target string, ok bool) {
	query := ""
	for component := range content[len(site.Prefix):].Components() {
		switch value := string(component.Value()); {
		case query == "" && component.Type() == ndn.TypeGeneric:
			target += strings.ReplaceAll((&url.URL{Path: "/" + value}).EscapedPath()[1:], "/", "%2F") + "/"
		case query == "" && component.Type() == ndn.TypeKeyword && strings.HasPrefix(value, "?"):
			query = value
		default:
			return "", false
		}
	}
	target = "/" + strings.TrimSuffix(target, "/") + query
	return target, checkTarget(target) == nil
}

// checkTarget refuses what could lead outside the origin's base URL or break a request line.
func checkTarget(target string) error {
	parsed, err := url.ParseRequestURI(target)
	if err != nil || !strings.HasPrefix(target, "/") || strings.ContainsAny(target, " #") {
		return errors.New("the request's target is not a path")
	}
	parts := strings.FieldsFunc(parsed.Path, func(r rune) bool { return r == '/' || r == '\\' || r == ';' })
	if slices.Contains(parts, "..") {
		return errors.New(`the path has a ".." segment`)
	}
	return nil
}

func segmentName(versioned ndn.Name, number int) ndn.Name {
	return versioned.Append(ndn.NumberComponent(ndn.TypeSegment, uint64(number)))
}

// sealName is that of a chunk's signed digest: <version>/32=metadata/seg=<chunk>.
func sealName(versioned ndn.Name, chunk int) ndn.Name {
	return segmentName(ndn.DiscoveryInterest(versioned).Name, chunk)
}

// Scope is a set of objects.
type Scope struct {
	Prefix ndn.Name `json:"prefix"`
	// Stem, if set, is how the component after Prefix must begin. Exact leaves out what is below Prefix.
	Stem  []byte `json:"stem,omitempty"`
	Exact bool   `json:"exact,omitempty"`
}

// Covers reports whether a body, by its versioned name, is in the scope.
func (s Scope) Covers(body ndn.Name) bool {
	if !body.HasPrefix(s.Prefix) {
		return false
	}
	next, rest := body[len(s.Prefix):].Cut()
	return strings.HasPrefix(string(next.Value()), string(s.Stem)) && (!s.Exact || len(rest) == 0)
}

// ScopeOf reads a name, or a URL with all below it. A URL may end in * to cover names that begin alike.
func ScopeOf(text string, siteOf func(host string) *directory.Origin) (Scope, error) {
	if lower := strings.ToLower(text); !strings.HasPrefix(lower, "http://") && !strings.HasPrefix(lower, "https://") {
		if !strings.HasPrefix(strings.TrimPrefix(text, "ndn:"), "/") {
			return Scope{}, fmt.Errorf("%q is neither a name, which starts with /, nor a URL, which starts with http", text)
		}
		name, err := ndn.ParseName(text)
		return Scope{Prefix: name}, err
	}
	text, starred := strings.CutSuffix(text, "*")
	parsed, err := url.Parse(text)
	if err != nil {
		return Scope{}, err
	}
	site := siteOf(hostOf(parsed.Host))
	if site == nil {
		return Scope{}, fmt.Errorf("no origin in the directory has the host %q", parsed.Hostname())
	}
	name := objectName(site, parsed.RequestURI())
	parent, last := name.Split()
	if len(last.Value()) == 0 || starred && last.Value()[0] == '#' {
		return Scope{Prefix: parent}, nil
	} else if starred {
		return Scope{Prefix: parent, Stem: last.Value()}, nil
	}
	return Scope{Prefix: name}, nil
}
