package daemon

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/admin"
	"github.com/icdn-go/icdn/internal/face"
)

// links describes the faces to other forwarders that are configured, proved or reliable. It needs the lock.
func (d *Daemon) links(peers []core.PeerStatus) []core.LinkStatus {
	links := []core.LinkStatus{}
	for _, e := range d.hub.Endpoints() {
		chosen := e.Persistency() != face.OnDemand || e.Node() != "" || e.UsesReliability()
		if !chosen || len(links) == admin.MaxListed {
			continue
		}
		stats := e.Stats()
		link := core.LinkStatus{
			Face: e.Face.ID(), Remote: e.Remote, Node: e.Node(), Up: e.Up(), Control: stats.Control,
			RTTMS:    float64(stats.RTT.Round(time.Microsecond)) / float64(time.Millisecond),
			RateMbps: math.Round(stats.Rate*8/1e3) / 1e3,
			Sent:     stats.Sent, Resent: stats.Resent,
			LossPercent: math.Round(1e4*float64(stats.Resent)/float64(max(stats.Sent, 1))) / 100,
		}
		if at := slices.IndexFunc(peers, func(p core.PeerStatus) bool { return p.Face == link.Face }); at >= 0 {
			link.Node = peers[at].Name
			link.RTTMS = cmp.Or(link.RTTMS, peers[at].RTTMS)
		}
		links = append(links, link)
	}
	return links
}
