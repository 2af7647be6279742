package faults

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
	"github.com/icdn-go/icdn/partition"
)

// check keeps the first problem.
func (t *trial) check(holds bool, format string, args ...any) {
	if !holds && t.Problem == "" {
		t.Problem = fmt.Sprintf(format, args...)
		t.note("FAILED: %s", t.Problem)
	}
}

// watch lets time pass, and checks the caches' bounds as it does.
func (t *trial) watch(limit time.Duration, done func() bool) {
	const step = 250 * time.Millisecond
	for end := t.Now() + limit; t.Now() < end && !t.RunUntil(step, done); {
		for _, node := range t.nodes {
			node.Inspect(func(n *core.Node) {
				counters := n.Engine.Counters()
				t.check(counters.CacheBytes <= node.Options.Cache.Bytes, "%s caches %d bytes, over its bound", node.Options.Name, counters.CacheBytes)
				t.check(counters.PluginPanics == 0, "a plug-in panicked at %s", node.Options.Name)
			})
		}
	}
}

// checkHops finds a loop by the hop limit, which retries with new nonces do not reset. An Interest may
// pass a node twice: on its way towards the origin, and on a detour.
func (t *trial) checkHops(wire []byte) {
	var frame ndn.Frame
	var interest ndn.Interest
	if frame.Decode(wire) != nil || frame.Nack || interest.Decode(frame.Payload) != nil || !interest.Name.HasPrefix(t.directory.Origins[0].Prefix) {
		return
	}
	t.busy++
	hops := hopLimit - int(interest.HopLimit)
	t.check(!interest.HasHopLimit || hops <= 2*len(t.nodes), "%s loops: it has made %d hops", interest.Name, hops)
}

func (t *trial) joined(a, b *simnet.Host) bool {
	return t.cuts[[2]*simnet.Host{a, b}]+t.cuts[[2]*simnet.Host{b, a}] == 0
}

func (t *trial) reachesOrigin(node *simnet.Forwarder) bool {
	return node.Node != nil && slices.ContainsFunc(t.origins, func(o *simnet.Producer) bool { return t.joined(node.Host, o.Host) })
}

// hasPath reports whether a node can reach an origin, itself or through one neighbour.
func (t *trial) hasPath(node *simnet.Forwarder) bool {
	return t.reachesOrigin(node) || node.Node != nil && slices.ContainsFunc(node.Node.View.Peers(), func(peer *partition.Peer) bool {
		at := slices.IndexFunc(t.nodes, func(f *simnet.Forwarder) bool { return f.Options.Name == peer.Node.Name })
		return t.joined(node.Host, t.nodes[at].Host) && t.reachesOrigin(t.nodes[at])
	})
}

// checkDownloads starts one more download at each node that has a path, and expects all there to succeed.
func (t *trial) checkDownloads() {
	for _, node := range t.nodes {
		if t.hasPath(node) {
			t.startDownload(node)
		}
	}
	t.watch(downloadTime, func() bool {
		return !slices.ContainsFunc(t.downloads, func(d download) bool { return d.Download != nil && !d.Done })
	})
	for i, d := range t.downloads {
		if d.Download == nil {
			continue
		}
		t.check(!errors.Is(d.Err, simnet.ErrWrongBytes), "%v", d.Err)
		t.check(!t.hasPath(d.at) || d.Done && d.Err == nil, "the download of %s at %s, begun at %.3fs, stopped after %d of %d segments: %v",
			d.Name, d.at.Options.Name, d.Began.Seconds(), d.Received, d.Count, d.Err)
		t.downloads[i].Download = nil
	}
}

func (t *trial) checkAtRest() {
	before := t.busy
	t.Run(epoch)
	t.check(t.busy == before, "%d Interests were sent long after the last download", t.busy-before)
	rps := map[string][]string{}
	for _, node := range t.nodes {
		name := node.Options.Name
		status, listed := node.Node.Status(), t.directory.Node(name)
		t.check(status.PITEntries+status.FIBEntries+len(status.Hot) == 0, "%s still has %d pending Interests, %d FIB entries and %d hot contents",
			name, status.PITEntries, status.FIBEntries, len(status.Hot))
		for _, peer := range status.Peers {
			t.check(peer.Alive, "%s takes %s for dead", name, peer.Name)
		}
		for content := 0; content < 20 && listed != nil; content++ {
			key, own := fmt.Sprint(listed.Partitions, content), node.Node.Locate(ndn.MustParseName(fmt.Sprint("/video/", content))).RPs
			t.check(rps[key] == nil || slices.Equal(rps[key], own), "%s has RPs %v where another node has %v", name, own, rps[key])
			rps[key] = own
		}
	}
}
