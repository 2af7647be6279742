package face

import (
	"crypto/rand"
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

const (
	allowances = 1024
	// A face that has used this part of its allowance is challenged, once a second.
	challengeAt = 1.0 / 16
	// challengePrefix has no handler anywhere: a forwarder answers with a Nack, which repeats the name.
	challengePrefix = "\x08\x08localhop\x08\x04icdn\x08\x05hello"
)

// Admission says who may open a face over IP.
type Admission struct {
	Allow address.AllowList
	// Nodes are admitted whatever the list says.
	Nodes map[netip.Addr]bool
}

func (a Admission) knows(ip netip.Addr) bool { return a.Nodes[ip.Unmap()] || a.Allow.Lists(ip) }

func (a Admission) admits(ip netip.Addr) bool {
	return !ip.IsValid() || len(a.Allow) == 0 || a.knows(ip)
}

// SetAdmission also closes the on-demand faces that would now be refused.
func (h *Hub) SetAdmission(a Admission) {
	h.admission = a
	for _, e := range h.Endpoints() {
		if e.persistency == OnDemand && !a.admits(e.source) {
			e.Close()
		} else if a.knows(e.source) {
			e.stranger = nil
		}
	}
}

// stranger is a UDP source that may be forged, to aim this node's replies at somebody else. Until it
// repeats a random name that was sent to it, it shares an allowance with the rest of its subnet.
type stranger struct {
	allowance     *allowance
	challenge     []byte
	nextChallenge time.Duration
}

// allowance is a token bucket that holds one second's bytes.
type allowance struct {
	used float64
	at   time.Duration
}

func (h *Hub) newStranger(ip netip.Addr) *stranger {
	if ip.IsLoopback() || h.admission.knows(ip) {
		return nil
	}
	return &stranger{allowance: &h.allowances[maphash.Comparable(h.seed, address.SubnetOf(ip))%allowances], challenge: []byte(rand.Text())}
}

// mayDraw charges a stranger for a packet.
func (e *Endpoint) mayDraw(size int) bool {
	h, s := e.hub, e.stranger
	a, now, rate := s.allowance, h.engine.Now(), float64(h.options.StrangerRate)
	a.used, a.at = max(a.used-rate*(now-a.at).Seconds(), 0), now
	within := a.used+float64(size) <= rate
	if within {
		a.used += float64(size)
	} else {
		h.engine.CountDrop(fw.DropUDPLimit)
	}
	if (!within || a.used > rate*challengeAt) && now >= s.nextChallenge {
		if !within && s.nextChallenge != 0 {
			h.options.Log.Warn("an unknown UDP source is at its limit; if it is yours, list it under `faces` or `allow`", "remote", e.Remote)
		}
		s.nextChallenge = now + time.Second
		interest := ndn.Interest{Name: ndn.Name(challengePrefix).Append(ndn.NewComponent(ndn.TypeGeneric, s.challenge)), Nonce: uint32(now)}
		e.enqueue(&ndn.Frame{Payload: interest.Append(nil)})
	}
	return within
}
