package faults

import (
	"fmt"
	"slices"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/ndn"
)

// checkNodes looks at what must hold of every node at every moment.
func (t *trial) checkNodes() {
	for _, node := range t.nodes {
		node.Inspect(func(n *core.Node) {
			counters := n.Engine.Counters()
			if counters.CacheBytes > node.Options.Cache.Bytes {
				t.fail(Soundness, nil, "%s caches %d bytes, over its bound", node.Options.Name, counters.CacheBytes)
			}
			if counters.PluginPanics > 0 {
				t.fail(Soundness, nil, "a plug-in panicked at %s", node.Options.Name)
			}
		})
	}
}

// checkAtRest is for a healed network whose consumers have long gone.
func (t *trial) checkAtRest() {
	before := t.ledger.interests
	t.Run(epoch)
	if sent := t.ledger.interests - before; sent > 0 {
		t.fail(AtRest, nil, "%d Interests were sent long after the last consumer left", sent)
	}
	for _, node := range t.nodes {
		name := node.Options.Name
		status := node.Node.Status()
		if status.PITEntries+status.FIBEntries-len(node.Routes)+len(status.Hot) != 0 {
			t.fail(AtRest, nil, "%s still has %d pending Interests, %d FIB entries and %d hot contents",
				name, status.PITEntries, status.FIBEntries, len(status.Hot))
		}
		for _, peer := range status.Peers {
			if !peer.Alive {
				t.fail(AtRest, nil, "%s takes %s for dead", name, peer.Name)
			}
		}
	}
	for content := range 20 {
		t.checkRPs(ndn.MustParseName(fmt.Sprint(appPrefix, "/video", content)))
	}
}

// checkRPs expects the listed nodes that have the same partitions to agree on a content's RPs.
func (t *trial) checkRPs(content ndn.Name) {
	byPartitions := map[string][]string{}
	for _, node := range t.nodes {
		listed := t.directory.Node(node.Options.Name)
		if listed == nil {
			continue
		}
		partitions := fmt.Sprint(listed.Partitions)
		own := node.Node.Locate(content).RPs
		if other := byPartitions[partitions]; other != nil && !slices.Equal(other, own) {
			t.fail(AtRest, nil, "for %s, %s has RPs %v where another node has %v", content, listed.Name, own, other)
		}
		byPartitions[partitions] = own
	}
}
