package experiment

import (
	"log/slog"
	"testing"

	"github.com/icdn-go/icdn/internal/core"
)

// A live run starts a daemon for each node, and a reader for each socket of its relay.
func TestALiveRunEnds(t *testing.T) {
	s := scenario(t, "abilene", "downloads=4", "warm_up=0", "strategies=c-strategy")
	options := Options{Seeds: []uint64{1}, Plugins: core.Builtins(), Live: true, Log: slog.New(slog.DiscardHandler)}
	outcome, err := Run(t.Context(), s, options)
	if err != nil {
		t.Fatal(err)
	}
	if result := outcome.Results[0]; result.Segments == 0 || result.FailedDownloads > 0 {
		t.Errorf("%+v", result.Figures)
	}
}
