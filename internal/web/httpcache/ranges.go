package httpcache

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
)

// maxRanges bounds the ranges of one request. One with more gets the whole, as RFC 9110 allows.
const maxRanges = 200

// Wish is one range as a request writes it. For "-N", First is -N. Without an end, Last is -1.
type Wish struct{ First, Last int64 }

// Span is the bytes from Start up to, but without, End.
type Span struct{ Start, End int64 }

// Size returns the number of bytes.
func (s Span) Size() int64 { return s.End - s.Start }

// ContentRange returns the header that announces the span as part of a body.
func (s Span) ContentRange(length int64) string {
	return fmt.Sprintf("bytes %d-%d/%d", s.Start, s.End-1, length)
}

// ParseContentRange is the inverse of ContentRange.
func ParseContentRange(header string) (s Span, length int64, ok bool) {
	var last int64
	_, err := fmt.Sscanf(header, "bytes %d-%d/%d", &s.Start, &last, &length)
	s.End = last + 1
	return s, length, err == nil && s.Start >= 0 && s.Start <= last && last < length
}

// ParseRange reads a Range header. It returns nil for one that is to be ignored.
func ParseRange(header string) (wishes []Wish) {
	specs, inBytes := strings.CutPrefix(strings.ToLower(header), "bytes=")
	if !inBytes {
		return nil
	}
	for _, spec := range List([]string{specs}) {
		wish, ok := parseWish(spec)
		if !ok || len(wishes) == maxRanges {
			return nil
		}
		wishes = append(wishes, wish)
	}
	return wishes
}

func parseWish(spec string) (Wish, bool) {
	from, to, dashed := strings.Cut(spec, "-")
	first, hasFirst := parseOffset(from)
	last, hasLast := parseOffset(to)
	switch {
	case !dashed:
		return Wish{}, false
	case from == "":
		return Wish{-last, -1}, hasLast && last > 0
	case to == "":
		return Wish{first, -1}, hasFirst
	}
	return Wish{first, last}, hasFirst && hasLast && first <= last
}

func parseOffset(text string) (int64, bool) {
	offset, _ := strconv.ParseUint(text, 10, 62) // Too large a number gives the largest.
	return int64(offset), text != "" && strings.Trim(text, "0123456789") == ""
}

// Ranges returns the parts that a request asks for, and false if it is to get the whole. No parts and true
// mean that none can be satisfied.
func (m *Manifest) Ranges(request http.Header) (parts []Span, partial bool) {
	if request["Range"] == nil || m.Status != http.StatusOK || m.Length <= 0 || !m.meetsIfRange(request.Get("If-Range")) {
		return nil, false
	}
	wishes := ParseRange(request.Get("Range"))
	var total int64
	for _, wish := range wishes {
		part := Span{wish.First, m.Length}
		if wish.First < 0 {
			part.Start = max(m.Length+wish.First, 0)
		}
		if wish.Last >= 0 {
			part.End = min(wish.Last+1, m.Length)
		}
		if part.Start < m.Length {
			parts = append(parts, part)
			total += part.Size()
		}
		if total > m.Length {
			return nil, false // Ranges that overlap must not multiply a body.
		}
	}
	return parts, wishes != nil
}

func (m *Manifest) meetsIfRange(condition string) bool {
	if condition == "" {
		return true
	}
	validator := m.StrongValidator()
	return validator != "" && (condition == validator || condition == m.Header.Get("Last-Modified"))
}
