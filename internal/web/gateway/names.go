package gateway

import (
	"crypto/sha256"
	"encoding/binary"
	"net"
	"net/url"
	"strings"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/ndn"
)

const (
	segmentSize   = 8192
	chunkSize     = chunks.Size
	chunkSegments = chunkSize / segmentSize
	// A longer name would not leave room for a segment. The rest of the URL is then replaced by its hash.
	maxNameBytes      = 320
	maxNameComponents = 28
	hashMark          = "#"
)

// hostOf returns a Host header as the directory writes it.
func hostOf(header string) string {
	if strings.Contains(header, ":") {
		if host, _, err := net.SplitHostPort(header); err == nil {
			header = host
		}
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
		count++
		if len(name)+len(component) > maxNameBytes || count > maxNameComponents {
			digest := sha256.Sum256([]byte(target))
			return name.Append(ndn.NewComponent(ndn.TypeKeyword, append([]byte(hashMark), digest[:16]...)))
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

// segmentName follows the version's naming convention, since an NDN origin may use an older one.
func segmentName(versioned ndn.Name, number int) ndn.Name {
	_, version := versioned.Split()
	return ndn.AppendSegmentLike(versioned.Clone(), version, uint64(number))
}

// sealName is that of a chunk's signed digest: <version>/32=metadata/seg=<chunk>.
func sealName(versioned ndn.Name, chunk int) ndn.Name {
	return segmentName(ndn.DiscoveryInterest(versioned).Name, chunk)
}

// endsInHash reports whether an object's name stands for a URL that was too long.
func endsInHash(object ndn.Name) bool {
	_, last := object.Split()
	return last.Type() == ndn.TypeKeyword && strings.HasPrefix(string(last.Value()), hashMark)
}

// bodyName returns the name of one of an object's bodies, from bytes that identify it.
func bodyName(object ndn.Name, identity []byte) ndn.Name {
	digest := sha256.Sum256(identity)
	return object.Append(ndn.NumberComponent(ndn.TypeVersion, binary.BigEndian.Uint64(digest[:])))
}

func chunkID(body ndn.Name, index int) chunks.ID { return chunks.ID{Body: string(body), Index: index} }

// sizeOfChunk returns a chunk's size and whether it is the last, or -1 if the body's length is unknown.
func sizeOfChunk(length int64, index int) (size int, last bool) {
	if length < 0 {
		return -1, false
	}
	remaining := length - int64(index)*chunkSize
	return int(max(min(remaining, chunkSize), 0)), remaining <= chunkSize
}
