package httpcache_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// The reply is stale on arrival, and the web server never answers again.
func TestNodesCloseDuringABackgroundRefresh(t *testing.T) {
	var requests atomic.Int64
	cdn := daemontest.StartCDN(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) > 1 {
			<-r.Context().Done()
			return
		}
		w.Header().Set("Cache-Control", "max-age=1, stale-while-revalidate=600")
		w.Header().Set("Age", "2")
		w.Header().Set("Etag", `"1"`)
		fmt.Fprint(w, "first")
	}))
	daemontest.Eventually(t, "a refresh to reach the web server", func() bool {
		if got := cdn.Fetch(http.MethodGet, "/page", nil); got != "first" {
			t.Fatalf("got %q in place of the stale reply", got)
		}
		return requests.Load() > 1
	})
}
