package cstrategy

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func TestWhichNeighboursAreThin(t *testing.T) {
	const wide, narrow = 10e6, 100e3
	measured := func(rate float64, lost int) path {
		u := path{bandwidth: bandwidth{rate: rate, packetSize: 1000}}
		if rate > 0 {
			u.bandwidth.spreadSamples = leastSamples
		}
		for range lost {
			u.loss.noteLost(0)
		}
		return u
	}
	for title, row := range map[string]struct {
		neighbour, origin path
		age               time.Duration
		thin              bool
	}{
		"far slower than the origin":      {measured(narrow, 0), measured(wide, 0), 0, true},
		"as slow as the origin":           {measured(narrow, 0), measured(narrow, 0), 0, false},
		"slower, but quick enough":        {measured(wide/10, 0), measured(wide, 0), 0, false},
		"nothing to compare with":         {measured(narrow, 0), measured(0, 0), 0, false},
		"measured long ago":               {measured(narrow, 20), measured(wide, 0), 2 * holdTime, false},
		"a few losses":                    {measured(0, 3), measured(wide, 0), 0, false},
		"many losses":                     {measured(0, 20), measured(wide, 0), 0, true},
		"the origin's path loses as many": {measured(0, 20), measured(wide, 20), 0, false},
		"the origin's path has no room":   {measured(0, 20), measured(narrow, 0), 0, false},
	} {
		n := newNode(t)
		n.Advance(row.age)
		row.origin.Path = n.strategy.machine.Path(n.origin.Face)
		row.neighbour.Path = n.strategy.machine.Path(n.Neighbour().Face)
		*n.strategy.path(n.origin.Face) = row.origin
		origin := n.strategy.view.Origin(ndn.MustParseName("/video/a"))
		if n.strategy.thin(&row.neighbour, origin) != row.thin {
			t.Errorf("%s: thin is %v", title, !row.thin)
		}
	}
}
