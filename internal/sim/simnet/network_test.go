package simnet

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/core"
)

// twoHosts joins two hosts by one link, and collects what the second one gets.
func twoHosts(spec LinkSpec) (n *Network, a, b *Host, wires [2]*Wire, received *[][]byte) {
	n = New(1)
	a = n.AddHost("a", n.AddSite())
	b = n.AddHost("b", n.AddSite())
	wires = n.Connect(a.Site, b.Site, spec)
	received = new([][]byte)
	a.Deliver = func(*Host, []byte) {}
	b.Deliver = func(_ *Host, frame []byte) { *received = append(*received, bytes.Clone(frame)) }
	return n, a, b, wires, received
}

func TestAReliableLinkDeliversEachFrameOnceAndInOrder(t *testing.T) {
	n, a, b, wires, received := twoHosts(LinkSpec{
		Delay: 5 * time.Millisecond, Jitter: 20 * time.Millisecond, Bandwidth: 1e6, Queue: 2, Loss: 0.2, Duplication: 0.2, Corruption: 0.1,
	})
	n.MakeReliable(a, b)
	var sent [][]byte
	for i := range 200 {
		sent = append(sent, []byte{byte(i), 0, 0})
		a.Send(b, sent[i])
	}
	n.Run(breakAfter)
	if !slices.EqualFunc(*received, sent, bytes.Equal) || wires[0].Dropped == 0 {
		t.Errorf("after %d drops, these arrived: %v", wires[0].Dropped, *received)
	}
}

func TestAReliableLinkOutlastsAShortCutAndBreaksInALongOne(t *testing.T) {
	for cut, want := range map[time.Duration]string{3 * time.Second: "before,after", 7 * time.Second: "after"} {
		n, a, b, wires, received := twoHosts(LinkSpec{Delay: 5 * time.Millisecond})
		n.MakeReliable(a, b)
		node := NewForwarder(a, core.Options{Plugins: core.Builtins()})
		if err := node.Start(); err != nil {
			t.Fatal(err)
		}
		face := node.Dial("b")
		wires[0].Down = true
		a.Send(b, []byte("before"))
		n.Run(cut)
		wires[0].Down = false
		a.Send(b, []byte("after"))
		n.Run(2 * maxResendWait)
		if got := string(bytes.Join(*received, []byte(","))); got != want {
			t.Errorf("after a cut of %v, %q arrived", cut, got)
		}
		if !face.Reliable || (face.LossAt >= breakAfter) != (cut > breakAfter) {
			t.Errorf("after a cut of %v, Reliable is %v and LossAt %v", cut, face.Reliable, face.LossAt)
		}
	}
}

func TestARestartBreaksTheConnectionAtTheOtherEnd(t *testing.T) {
	n, a, b, _, _ := twoHosts(LinkSpec{Delay: 5 * time.Millisecond})
	n.MakeReliable(a, b)
	staying := NewForwarder(a, core.Options{Plugins: core.Builtins()})
	restarting := NewForwarder(b, core.Options{Plugins: core.Builtins()})
	for _, node := range []*Forwarder{staying, restarting} {
		if err := node.Start(); err != nil {
			t.Fatal(err)
		}
	}
	restarting.Stop()
	n.Run(time.Second)
	if err := restarting.Start(); err != nil {
		t.Fatal(err)
	}
	if lossAt := staying.Dial("b").LossAt; lossAt != time.Second {
		t.Errorf("LossAt is %v", lossAt)
	}
}

func TestCorruptionChangesTheFrameAndIsObserved(t *testing.T) {
	n, a, b, _, received := twoHosts(LinkSpec{Corruption: 1})
	frame := []byte("a frame of some length")
	var observed []Happening
	n.Observe = func(o Observation) {
		observed = append(observed, o.What)
		if o.What == Corrupted && !bytes.Equal(o.Original, frame) {
			t.Errorf("the original is given as %q", o.Original)
		}
	}
	for range 20 {
		observed = nil
		a.Send(b, frame)
		n.Run(time.Second)
		if !slices.Equal(observed, []Happening{Sent, Corrupted, Arrived}) || bytes.Equal((*received)[len(*received)-1], frame) {
			t.Fatalf("after %v, these have arrived: %q", observed, *received)
		}
	}
}
