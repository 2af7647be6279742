package idns

import (
	"math"
	"net/netip"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

func TestSharesFollowLoadAndHoldings(t *testing.T) {
	site, first := &directory.Origin{Prefix: ndn.MustParseName("/shop"), Host: "shop.example"}, netip.MustParseAddr("192.0.2.1")
	everywhere := []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0")}
	for name, c := range map[string]struct {
		state   State
		subnets []netip.Prefix
		share   float64
	}{
		"equal":           {State{}, nil, 0.5},
		"busy":            {State{Connections: 48}, nil, 0.2},
		"holder":          {State{Hot: []ndn.Name{ndn.MustParseName("/shop/logo")}}, nil, 8.0 / 9},
		"holds another's": {State{Hot: []ndn.Name{ndn.MustParseName("/news/logo")}}, nil, 0.5},
		"near and busy":   {State{Connections: 80}, everywhere, 1},
		"near and full":   {State{Connections: 90}, everywhere, 0},
	} {
		c.state.Most = 100
		live := []Gateway{{c.state, "a", []netip.Addr{first}, c.subnets}, {State{Most: 100}, "b", []netip.Addr{first.Next()}, nil}}
		const clients = 4000
		share := 0.0
		for i := range clients {
			if choose(live, site, netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 1}), true)[0] == first {
				share += 1.0 / clients
			}
		}
		if math.Abs(share-c.share) > 0.03 {
			t.Errorf("%s: its share is %.2f, want %.2f", name, share, c.share)
		}
	}
}
