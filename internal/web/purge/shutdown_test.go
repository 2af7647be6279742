package purge_test

import (
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

func TestNodesCloseAfterAPurge(t *testing.T) {
	cdn := daemontest.StartCDN(t, http.NotFoundHandler())
	scope, err := cdn.Ingress.Scope(t.Context(), "http://"+daemontest.Host+"/")
	daemontest.Must(t, err)
	report := cdn.Ingress.Purge(t.Context(), scope)
	if len(report.Confirmed) != 2 || len(report.Unreached) != 0 {
		t.Errorf("the report is %+v", report)
	}
}
