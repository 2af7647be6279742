package gateway_test

import (
	"bytes"
	"io"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// Each body is left after its first bytes, with later chunks on their way. An egress asks for the chunks
// of the first by range, and copies the second to a file as it arrives.
func TestNodesCloseInMidDownload(t *testing.T) {
	content := bytes.Repeat([]byte("0123456789abcdef"), 1<<20)
	site := http.NewServeMux()
	site.HandleFunc("/ranges", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Etag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	})
	site.HandleFunc("/stalls", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Content-Length", strconv.Itoa(len(content)))
		_, _ = w.Write(content[:len(content)/2])
		<-r.Context().Done()
	})
	cdn := daemontest.StartCDN(t, site)
	for _, path := range []string{"/ranges", "/stalls"} {
		start := make([]byte, 1000)
		_, err := io.ReadFull(cdn.Open(http.MethodGet, path, nil), start)
		if err != nil || !bytes.HasPrefix(content, start) {
			t.Errorf("%s starts with other bytes than the web server's: %v", path, err)
		}
	}
}
