package daemon_test

import (
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

func TestClosingANodeFreesItsAddresses(t *testing.T) {
	var addresses []string
	t.Run("while it runs", func(t *testing.T) {
		cdn := daemontest.StartCDN(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "hello")
		}))
		addresses = []string{cdn.Ingress.AdminAddress(), cdn.Ingress.HTTPAddress(), cdn.DNS}
		if got := cdn.Fetch(http.MethodGet, "/", nil); got != "hello" {
			t.Errorf("the gateway gave %q", got)
		}
		daemontest.Eventually(t, "/readyz to succeed", func() bool {
			response, err := http.Get("http://" + cdn.Ingress.AdminAddress() + "/readyz")
			daemontest.Must(t, err)
			defer response.Body.Close()
			return response.StatusCode == http.StatusOK
		})
	})
	for _, address := range addresses {
		listener, err := net.Listen("tcp", address)
		daemontest.Must(t, err)
		daemontest.Must(t, listener.Close())
	}
}
