package directory

import (
	"encoding/hex"
	"path"
	"slices"
	"strings"
)

var (
	// protectSlashes makes an encoded slash outlast decoding, as for a server that splits a path first.
	protectSlashes = strings.NewReplacer("%2F", "%252F", "%2f", "%252f")
	// turnBackslashes does what servers on Windows do.
	turnBackslashes = strings.NewReplacer(`\`, "/")
)

// hasOneReading reports whether every web server takes a path as it is written.
func hasOneReading(p string) bool {
	return !strings.ContainsAny(p, `%;\#`) && !strings.Contains(p, "//") && !hasCurrentSegment(p) && !hasParentSegment(p)
}

func hasCurrentSegment(p string) bool {
	return strings.Contains(p, "/./") || strings.HasSuffix(p, "/.")
}

func hasParentSegment(p string) bool {
	return strings.Contains(p, "/../") || strings.HasSuffix(p, "/..")
}

// readingsOf returns the decoded paths that web servers may take a request's path for. There are at most 64.
func readingsOf(p string) []string {
	readings := []string{p}
	readings = withAndWithout(readings, dropParameters)
	readings = withAndWithout(readings, protectSlashes.Replace)
	for i := range readings {
		readings[i] = percentDecode(readings[i])
	}
	readings = withAndWithout(readings, percentDecode) // a proxy before the server may have decoded it once
	readings = withAndWithout(readings, cutAtDelimiter)
	readings = withAndWithout(readings, turnBackslashes.Replace)
	return withAndWithout(readings, resolve)
}

// withAndWithout adds what becomes of each reading after a step that only some web servers take.
func withAndWithout(readings []string, step func(string) string) []string {
	for _, reading := range readings {
		changed := step(reading)
		if !slices.Contains(readings, changed) {
			readings = append(readings, changed)
		}
	}
	return readings
}

// dropParameters turns /a;x/b into /a/b, as Java's servers do.
func dropParameters(p string) string {
	if !strings.Contains(p, ";") {
		return p
	}
	segments := strings.Split(p, "/")
	for i := range segments {
		segments[i], _, _ = strings.Cut(segments[i], ";")
	}
	return strings.Join(segments, "/")
}

// cutAtDelimiter ends a path where a server that parses it after decoding would.
func cutAtDelimiter(p string) string {
	if end := strings.IndexAny(p, "?#;\x00\r\n"); end >= 0 {
		return p[:end]
	}
	return p
}

// resolve merges slashes and removes dot segments, as nginx does. A folder keeps its last slash.
func resolve(p string) string {
	resolved := path.Clean(p)
	isFolder := strings.HasSuffix(p, "/") || strings.HasSuffix(p, "/.") || strings.HasSuffix(p, "/..")
	if isFolder && resolved != "/" {
		return resolved + "/"
	}
	return resolved
}

// percentDecode decodes the valid escapes in a text. Unlike url.PathUnescape, it keeps a stray % and goes on.
func percentDecode(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	decoded := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		if text[i] == '%' && i+2 < len(text) {
			longer, err := hex.AppendDecode(decoded, []byte(text[i+1:i+3]))
			if err == nil {
				decoded = longer
				i += 2
				continue
			}
		}
		decoded = append(decoded, text[i])
	}
	return string(decoded)
}
