package faults

import (
	"strings"
	"testing"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/partition"
)

func TestAFewSeedsAndThoseThatOnceFailed(t *testing.T) {
	seeds := map[string][]uint64{
		// A neighbour that waits here is the only detour (12, 67); relays use up each other's hop limits (90, 240).
		"routed": {1, 12, 90}, "nearest-replica": {2, 12, 90}, "swarm": {3, 67, 240},
		// Interests that time out together starve each other of scouts (246, 308, 334); the detour is the asker (356).
		"c-strategy": {4, 5, 246, 308, 334, 356},
	}
	for name, seeds := range seeds {
		for _, seed := range seeds {
			if f, err := try(core.Builtins(), core.Choice{Name: name}, seed); err != nil || f.Problem != "" {
				t.Errorf("%s, seed %d: %v\n%s", name, seed, err, strings.Join(f.Story, "\n"))
			}
		}
	}
}

// circular passes every Interest to a neighbour.
type circular struct {
	fw.BaseStrategy
	view *partition.View
}

func (s circular) OnInterest(p *fw.Pending, _ *fw.InRecord) {
	if peers := s.view.Peers(); len(peers) > 0 {
		p.Forward(peers[0].Face, fw.Forward{NewNonce: true})
	}
}

func TestTheSearchFindsBrokenStrategies(t *testing.T) {
	plugins := core.Builtins()
	plugins.Strategies = append(plugins.Strategies, fw.StrategyType{Name: "circular", New: func(c *fw.Context) (fw.Strategy, error) {
		return circular{view: partition.Of(c)}, nil
	}})
	for name, want := range map[string]string{"circular": "loops", "best-route": "stopped after"} {
		found, err := Search(t.Context(), plugins, []core.Choice{{Name: name}}, 12, 1, func(float64) {})
		if err != nil || len(found) != 1 || !strings.Contains(found[0].Problem, want) {
			t.Errorf("%s: %v, %v", name, found, err)
		}
	}
}
