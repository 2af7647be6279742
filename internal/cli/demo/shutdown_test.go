package demo_test

import (
	"log/slog"
	"path/filepath"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/cli/demo"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

func TestTheNetworkClosesAfterATour(t *testing.T) {
	folder := filepath.Dir(daemontest.WriteFile(t, "file", strings.Repeat("0123456789", 10_000)))
	network, err := demo.Start(t.Context(), folder, "", core.Builtins(), slog.New(slog.DiscardHandler))
	daemontest.Must(t, err)
	defer network.Close()
	var report strings.Builder
	daemontest.Must(t, network.Tour(t.Context(), &report))
	if !strings.Contains(report.String(), "each identical") {
		t.Errorf("the tour printed:\n%s", &report)
	}
}
