package front

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// lineWriter passes on what is written to it.
type lineWriter chan string

func (w lineWriter) Write(lines []byte) (int, error) {
	w <- string(lines)
	return len(lines), nil
}

func TestAccessLogHasTheFinalStatus(t *testing.T) {
	for want, handler := range map[string]http.HandlerFunc{
		"200 2": func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hi") },
		"413 2": func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(http.StatusEarlyHints)
			refuse(w, r)
		},
		"101 0": func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_ = conn.Close()
			}
		},
		"499 0": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		synctest.Test(t, func(t *testing.T) {
			lines := make(lineWriter, 1)
			client := onPipes(t, plain, NewAccessLog(lines).Wrap(handler).ServeHTTP).send(get)
			_ = client.SetDeadline(time.Now().Add(time.Second)) // The server may have closed the pipe already.
			_, _ = io.ReadAll(client.in)
			if line := <-lines; !strings.Contains(line, `"GET //a/ HTTP/1.1" `+want+" ") {
				t.Errorf("got %q, want %s", line, want)
			}
		})
	}
}
