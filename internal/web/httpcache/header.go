package httpcache

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// Fields is a header in one string, which takes a fraction of a map's memory. It has a line for each
// name followed by one for its value, in the order of the names.
type Fields string

// FieldsOf packs a header.
func FieldsOf(header http.Header) Fields {
	var packed []string
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			if !strings.Contains(name, "\n") && !strings.Contains(value, "\n") {
				packed = append(packed, name, "\n", value, "\n")
			}
		}
	}
	return Fields(strings.Join(packed, ""))
}

func (f Fields) all() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		rest := string(f)
		for rest != "" {
			var name, value string
			name, rest, _ = strings.Cut(rest, "\n")
			value, rest, _ = strings.Cut(rest, "\n")
			if !yield(name, value) {
				return
			}
		}
	}
}

// Get returns the first value of a name in canonical form, or "".
func (f Fields) Get(wanted string) string {
	for name, value := range f.all() {
		if name == wanted {
			return value
		}
	}
	return ""
}

// CopyTo sets the fields in a header.
func (f Fields) CopyTo(header http.Header) {
	values := make([]string, 0, strings.Count(string(f), "\n")/2)
	first, previous := 0, ""
	for name, value := range f.all() {
		if name != previous {
			first = len(values)
			previous = name
		}
		values = append(values, value)
		header[name] = slices.Clip(values[first:])
	}
}

// Header unpacks the fields.
func (f Fields) Header() http.Header {
	header := http.Header{}
	f.CopyTo(header)
	return header
}

// List splits a header's values at the commas that are outside quotes, and drops empty members.
func List(values []string) (members []string) {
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

var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// DropHopByHop removes the headers that concern only one connection.
func DropHopByHop(header http.Header) {
	for _, name := range List(header["Connection"]) {
		header.Del(name)
	}
	for _, name := range hopByHop {
		delete(header, name)
	}
}

// TakeCookies moves the headers that set cookies into a header of their own.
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
