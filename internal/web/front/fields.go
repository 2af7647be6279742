package front

import (
	"bytes"
	"net/http"
	"strings"
)

// net/http builds, copies and sorts a map of header fields for every reply, which is a fifth of the cost of a
// small one. So the handler fills a map that its connection keeps, and net/http gets only the fields that it
// acts on. The others are put in after the status line as the head is written.

const (
	// maxOwnFields bounds the bytes of the fields that are put in. Any more are left to net/http.
	maxOwnFields = 1 << 10
	// maxKeptFields bounds the entries of a map that is kept for the connection's next request.
	maxKeptFields = 28
)

// splitFields appends to lines the fields that net/http would only copy, and adds the rest to others.
func splitFields(lines []byte, header, others http.Header) []byte {
	for name, values := range header {
		// A field with several values is rare. It is left to net/http, which keeps them in order.
		if len(values) != 1 || len(lines)+len(name)+len(values[0])+len(": \r\n") > maxOwnFields || !isPlainField(name, values[0]) {
			others[name] = values
			continue
		}
		lines = append(lines, name...)
		lines = append(lines, ": "...)
		lines = append(lines, values[0]...)
		lines = append(lines, "\r\n"...)
	}
	return lines
}

// isPlainField reports whether net/http would neither act on a field nor change it.
func isPlainField(name, value string) bool {
	switch name {
	case "", "Connection", "Content-Encoding", "Content-Length", "Content-Type", "Date", "Trailer", "Transfer-Encoding":
		return false
	}
	for _, b := range []byte(name) {
		isLetter := 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z'
		if !isLetter && b != '-' {
			return false
		}
	}
	return strings.IndexByte(value, '\r') < 0 && strings.IndexByte(value, '\n') < 0 && strings.TrimSpace(value) == value
}

// setFields gives the next head the plain fields of a header, and adds the rest to others.
func (c *http1Conn) setFields(header, others http.Header) {
	c.writeMu.Lock()
	defer c.writeMu.Unlock()
	c.fields = splitFields(c.fields[:0], header, others)
}

// writeHeadLocked writes p, which begins within a status line, with the fields after that line.
func (c *http1Conn) writeHeadLocked(p []byte) (int, error) {
	buffer := gatherBuffers.Get().(*[gatherSize]byte)
	defer gatherBuffers.Put(buffer)
	lineEnd := bytes.IndexByte(p, '\n') + 1
	head := append(buffer[:0], p[:lineEnd]...)
	head = append(head, c.fields...)
	head = append(head, p[lineEnd:]...)
	c.fields = c.fields[:0]
	if _, err := c.Conn.Write(head); err != nil {
		return 0, err
	}
	return len(p), nil
}
