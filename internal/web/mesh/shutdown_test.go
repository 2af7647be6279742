package mesh_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// The reply never ends, so the stream between the nodes is in use when they close.
func TestNodesCloseWithAStreamOpenBetweenThem(t *testing.T) {
	cdn := daemontest.StartCDN(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		posted, _ := io.ReadAll(r.Body)
		_, _ = w.Write(posted)
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
	}))
	form := strings.Repeat("0123456789", 10_000)
	reply := cdn.Open(http.MethodPost, "/echo", strings.NewReader(form))
	got := make([]byte, len(form))
	_, err := io.ReadFull(reply, got)
	if err != nil || string(got) != form {
		t.Errorf("the echo differs from what was posted: %v", err)
	}
}
