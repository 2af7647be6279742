package experiment

import "testing"

// Shortened, each scenario still puts its designs in the order that their caches explain.
func TestTheSiblingsScenariosRankTheirBaselines(t *testing.T) {
	if testing.Short() {
		t.Skip("it runs three scenarios")
	}
	for name, order := range map[string][]string{
		"r-icdn": {"routed", "hierarchical-cdn", "flat-cdn"},
		"iecdn":  {"nearest-replica", "flat-cdn"},
		"icode":  {"central-cdn", "swarm", "client-server"},
	} {
		load := map[string]float64{}
		for _, result := range run(t, scenario(t, name, "downloads=2000", "core_cache=2"), 1) {
			if load[result.Strategy] = result.OriginInterests; result.FailedDownloads > 0 || result.TrafficMB == 0 || result.MeanHops < 1 {
				t.Errorf("%s, %s: %+v", name, result.Strategy, result.Figures)
			}
		}
		for i := 1; i < len(order); i++ {
			if load[order[i-1]] == 0 || load[order[i-1]] >= load[order[i]] {
				t.Errorf("%s: origin load is %v, want it to rise through %v", name, load, order)
			}
		}
	}
}

// Without caches the model and the real nodes have the same path to the origin.
func TestTheModelAgreesWithTheSimulatorWhereNothingIsCached(t *testing.T) {
	results := run(t, scenario(t, "iecdn", "downloads=50", "cache_packets=0", "strategies=[flat-cdn, relaxed-model]"), 1)
	nodes, model := results[0], results[1]
	if ratio := model.MeanDownloadMS / nodes.MeanDownloadMS; ratio < 0.97 || ratio > 1.03 || model.Segments != nodes.Segments {
		t.Errorf("the model gives %+v, the nodes %+v", model.Figures, nodes.Figures)
	}
}
