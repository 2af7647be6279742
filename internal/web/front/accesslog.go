package front

import (
	"bufio"
	"cmp"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// statusUnanswered is logged, as by nginx, for a request that ended before it had a reply.
const statusUnanswered = 499

// AccessLog writes a line for each request: the Combined Log Format with the host in the request
// line, then the Cache-Status and the microseconds taken. Text from clients is quoted and escaped.
type AccessLog struct {
	out io.Writer

	mu     sync.Mutex
	buffer []byte
	second int64
	stamp  []byte
}

// NewAccessLog returns a log that gives each line to out in one Write. Requests wait for that, so
// out should be a logqueue.Queue.
func NewAccessLog(out io.Writer) *AccessLog { return &AccessLog{out: out} }

// recorder notes what a handler sends.
type recorder struct {
	http.ResponseWriter
	status int
	bytes  int64
}

func (r *recorder) Unwrap() http.ResponseWriter { return r.ResponseWriter }

func (r *recorder) WriteHeader(status int) {
	if r.status == 0 && !isInterim(status) {
		r.status = status
	}
	r.ResponseWriter.WriteHeader(status)
}

func (r *recorder) Write(b []byte) (int, error) {
	r.status = cmp.Or(r.status, http.StatusOK)
	n, err := r.ResponseWriter.Write(b)
	r.bytes += int64(n)
	return n, err
}

// Hijack notes an upgrade, whose reply the handler writes to the connection itself.
func (r *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffers, err := http.NewResponseController(r.ResponseWriter).Hijack()
	if err == nil {
		r.status = cmp.Or(r.status, http.StatusSwitchingProtocols)
	}
	return conn, buffers, err
}

// Wrap returns a handler that logs.
func (l *AccessLog) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		sent := &recorder{ResponseWriter: w}
		defer l.add(r, sent, time.Now())
		next.ServeHTTP(sent, r)
	})
}

func appendEscaped(line []byte, texts ...string) []byte {
	const hex = "0123456789abcdef"
	line = append(line, ' ', '"')
	for _, text := range texts {
		for _, b := range []byte(text) {
			if b < ' ' || b > '~' || b == '"' || b == '\\' {
				line = append(line, '\\', 'x', hex[b>>4], hex[b&15])
			} else {
				line = append(line, b)
			}
		}
	}
	return append(line, '"')
}

func (l *AccessLog) add(r *http.Request, sent *recorder, began time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if began.Unix() != l.second {
		l.second, l.stamp = began.Unix(), began.AppendFormat(l.stamp[:0], " - - [02/Jan/2006:15:04:05 -0700]")
	}
	line := append(append(l.buffer[:0], strings.Trim(r.RemoteAddr[:max(strings.LastIndexByte(r.RemoteAddr, ':'), 0)], "[]")...), l.stamp...)
	line = appendEscaped(line, r.Method, " //", r.Host, r.URL.RequestURI(), " ", r.Proto)
	line = strconv.AppendInt(append(strconv.AppendInt(append(line, ' '), int64(cmp.Or(sent.status, statusUnanswered)), 10), ' '), sent.bytes, 10)
	line = appendEscaped(appendEscaped(line, cmp.Or(r.Referer(), "-")), cmp.Or(r.UserAgent(), "-"))
	line = appendEscaped(line, strings.Join(sent.Header()["Cache-Status"], ", "))
	l.buffer = append(strconv.AppendInt(append(line, ' '), time.Since(began).Microseconds(), 10), '\n')
	_, _ = l.out.Write(l.buffer) // There is nowhere else to tell of a failure.
}
