package bench_test

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/cli/bench"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/ndn"
)

func TestARunWithAFloodLeavesNoConnection(t *testing.T) {
	node, uri := daemontest.StartForwarder(t)
	before := node.Status().Faces
	result, err := bench.Run(t.Context(), bench.Options{
		Forwarder: uri, Prefix: ndn.MustParseName("/bench"), Size: 100, Window: 4, Duration: 100 * time.Millisecond, Flood: true,
	})
	daemontest.Must(t, err)
	if result.Exchanges+result.Stalls == 0 {
		t.Errorf("nothing was measured: %+v", result)
	}
	daemontest.Eventually(t, "the connections to close", func() bool { return node.Status().Faces == before })
}
