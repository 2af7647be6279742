package face

import "testing"

func TestWhenReliabilityIsUsed(t *testing.T) {
	for _, c := range []struct {
		here, there Reliability
		usedThere   bool
	}{
		{ReliableAlways, ReliableIfShared, true},
		{ReliableAlways, ReliableAlways, true},
		{ReliableAlways, ReliableNever, false},
		{ReliableIfShared, ReliableIfShared, false}, // Nobody offers it on loopback.
	} {
		d := directoryOf(t, "a", "b")
		for i := range d.Nodes {
			d.Nodes[i].Address = "udp" + d.Nodes[i].Address[len("tls"):]
		}
		a, b := startNode(t, d, "a", "a"), startNode(t, d, "b", "b")
		toB, toA := a.dial(d.Nodes[1].Address), b.dial(d.Nodes[0].Address)
		a.Do(func() { toB.SetReliability(c.here) })
		b.Do(func() { toA.SetReliability(c.there) })
		a.greet(toB, b, 1)
		b.greet(toA, a, 2)
		b.await("the far end to settle", func() bool { return toA.Face.Reliable == c.usedThere && toA.UsesReliability() == c.usedThere })
		a.await("the near end to settle", func() bool {
			toB.Face.Send(hello(3))
			b.Do(func() { toA.Face.Send(hello(4)) })
			return toB.Face.Reliable == c.usedThere && (toB.Stats().Control == "paced") == c.usedThere
		})
	}
}
