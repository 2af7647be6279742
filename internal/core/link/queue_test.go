package link_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/ndn"
)

func dataNamed(name string, size int) []byte {
	return (&ndn.Data{Name: ndn.MustParseName(name), Content: make([]byte, size)}).Append(nil, ndn.Signer{})
}

func interestNamed(name string, parameters []byte) []byte {
	interest := ndn.Interest{Name: ndn.MustParseName(name)}
	if parameters != nil {
		interest.SetParameters(parameters)
	}
	return interest.Append(nil)
}

func TestWhichPacketsShareAFlow(t *testing.T) {
	for _, c := range []struct {
		a, b []byte
		same bool
	}{
		{dataNamed("/film/v=1/seg=0", 1), dataNamed("/film/v=1/seg=700", 8000), true},
		{dataNamed("/film/v=1/seg=0", 1), dataNamed("/song/v=1/seg=0", 1), false},
		{dataNamed("/film/v=1/seg=0", 1), dataNamed("/film/v=1/32=metadata/seg=0", 1), false},
		{dataNamed("/film/v=1/seg=0", 1), interestNamed("/film/v=1/seg=1", nil), false},
		{interestNamed("/localhop/icdn/stream/1", []byte("a")), interestNamed("/localhop/icdn/stream/2", []byte("b")), true},
	} {
		a, b := link.FlowOf(c.a), link.FlowOf(c.b)
		if (a == b) != c.same || a == link.Urgent {
			t.Errorf("%.40q and %.40q have flows %d and %d", c.a, c.b, a, b)
		}
	}
	for _, urgent := range [][]byte{interestNamed("/localhop/icdn/state/x", nil), dataNamed("/localhop/icdn/state/x", 3000)} {
		if link.FlowOf(urgent) != link.Urgent {
			t.Errorf("%.40q is not urgent", urgent)
		}
	}
}

// push adds packets of 8,000 bytes, each filled with the flow's letter.
func push(q *link.Queue, letter byte, count int) {
	flow := link.Flow(letter)
	switch letter {
	case '!':
		flow = link.Urgent
	case '=':
		flow = link.Streams
	}
	for range count {
		p := q.NewPacket(8000)
		p.Append([]byte(strings.Repeat(string(letter), 8000)))
		q.Push(flow, p, 0)
	}
}

func pop(q *link.Queue, count int) (letters string) {
	for range count {
		letters += string(q.Pop().Bytes[0])
	}
	return letters
}

func TestTurns(t *testing.T) {
	var q link.Queue
	push(&q, 'a', 200)
	push(&q, 'b', 200)
	pop(&q, 40)
	if got := pop(&q, 40); strings.Count(got, "a") != 20 {
		t.Errorf("two downloads were served as %s", got)
	}
	push(&q, 's', 6)
	push(&q, '!', 1)
	if got := pop(&q, 7); got != "!ssssss" {
		t.Errorf("a heartbeat and a small reply were served as %s", got)
	}
	push(&q, 'c', 200)
	pop(&q, 15)
	if got := pop(&q, 30); strings.Count(got, "c") != 10 {
		t.Errorf("after its head start a third download was served as %s", got)
	}
	push(&q, '=', 200)
	pop(&q, 50)
	if got := pop(&q, 70); strings.Count(got, "=") != 40 {
		t.Errorf("the streams were served as %s", got)
	}
}

func TestNewFlowsDoNotStarveABusyOne(t *testing.T) {
	var q link.Queue
	push(&q, 'a', 1000)
	served := 0
	for i := range 5000 {
		p := q.NewPacket(8000)
		p.Append(make([]byte, 8000))
		q.Push(link.FlowOf(dataNamed(fmt.Sprintf("/%d/x", i), 0)), p, 0)
		if pop(&q, 1) == "a" {
			served++
		}
	}
	if served < 1000 {
		t.Errorf("the busy flow had %d turns of 5,000", served)
	}
}

func TestAFullQueueRefusesItsFillerFirst(t *testing.T) {
	const bound = 1 << 20
	var q link.Queue
	for q.Admits('a', bound) {
		push(&q, 'a', 1)
	}
	if !q.Admits('b', bound) || !q.Admits(link.Urgent, bound) {
		t.Error("one flow has shut out the others")
	}
	for letter := byte('b'); q.Admits(link.Flow(letter), bound); letter++ {
		push(&q, letter, 1)
	}
	if !q.Admits(link.Urgent, bound) || q.Bytes() > bound {
		t.Errorf("the queue holds %d bytes", q.Bytes())
	}
}

func TestAWaiterIsWokenOnceTheFlowHasDrained(t *testing.T) {
	for name, drain := range map[string]func(*link.Queue){"sent": func(q *link.Queue) { pop(q, 8) }, "cleared": (*link.Queue).Clear} {
		var q link.Queue
		push(&q, 'a', 10)
		woken := 0
		if q.Below('a', 20000, func() { woken++ }) || !q.Below('b', 0, nil) {
			t.Fatal("Below is wrong")
		}
		pop(&q, 1)
		early := woken
		drain(&q)
		if early != 0 || woken != 1 {
			t.Errorf("%s: woken %d times, %d of them early", name, woken, early)
		}
	}
}

func TestAMarkGoesOnTheFlowsNextPacket(t *testing.T) {
	var q link.Queue
	if q.MarkFirst('a') {
		t.Error("an empty queue took a mark")
	}
	frames := []ndn.Frame{{Payload: dataNamed("/a/0", 100), PitToken: []byte{1}, Tag: 2}, {Payload: dataNamed("/a/1", 100)}}
	for _, frame := range frames {
		p := q.NewPacket(len(frame.Payload))
		p.Append(frame.Append(nil))
		q.Push('a', p, 0)
	}
	for _, want := range frames {
		want.CongestionMark = 1
		q.MarkFirst('a')
		taken := q.MarkFirst('a') // A second mark adds nothing.
		if got := q.Pop(); !taken || string(got.Frame(0)) != string(want.Append(nil)) {
			t.Errorf("got %x, want %x", got.Bytes, want.Append(nil))
		}
	}
	if q.Bytes() != 0 {
		t.Errorf("the empty queue counts %d bytes", q.Bytes())
	}
}
