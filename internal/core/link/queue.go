package link

import (
	"container/heap"
	"maps"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// Flow names the packets that keep their order in a Queue, such as one download's.
type Flow uint64

const (
	// Urgent is the flow of the packets between two forwarders themselves, such as heartbeats and
	// receipts. It goes ahead of all others.
	Urgent Flow = 0
	// Streams is the flow of the streams between two nodes. They carry many replies at once, so a turn
	// of theirs is streamsWeight times as long as a download's.
	Streams Flow = 1
	// overflow is shared by the flows that come after maxFlows others.
	overflow Flow = 2
)

const (
	streamsWeight = 4
	maxFlows      = 1024
	// headStart is how far a flow that has been quiet may go ahead of the busy ones. It holds a small reply whole.
	headStart = 64 << 10
	// maxSparePackets bounds the buffers that a queue keeps for reuse.
	maxSparePackets = 256
	// packetOverhead is what a queued packet is charged beyond its bytes.
	packetOverhead = 128
)

// FlowOf returns the flow of an Interest or Data. For most that is its name without the last component.
func FlowOf(packet []byte) Flow {
	typ, elements, _ := tlv.Read(packet)
	_, value, _ := tlv.Read(elements)
	name := ndn.Name(value)
	parent, last := name.Split()
	hasParameters := last.Type() == ndn.TypeParametersDigest && ndn.IsInterest(packet)
	switch {
	case !name.HasPrefix(ndn.Name("\x08\x08localhop")):
		// The packet's type counts too, so that Interests do not wait behind the same content's Data.
		return max(Flow(xxhash.Sum64(parent)+typ), overflow)
	case hasParameters:
		return Streams
	}
	return Urgent
}

// Packet is an Interest, Data or Nack in a queue, encoded as one frame or several.
type Packet struct {
	Batch
	// QueuedAt is the time that was given to Push.
	QueuedAt time.Duration

	next *Packet
	// cost is what the queue is charged for it.
	cost int
	// unsettled counts the frames that a reliable link has yet to hear of or give up.
	unsettled int
}

// Queue holds what a link cannot send yet. Flows take turns by bytes, and one that has been quiet goes
// first for a while, so that Interests and small replies do not wait behind bulk Data. This is start-time
// fair queueing (Goyal, Vin and Cheng, SIGCOMM 1996). The zero value is empty; the user bounds it by Bytes.
type Queue struct {
	flows map[Flow]*flowQueue
	// busy holds the flows that have packets, but for urgent.
	busy   flowHeap
	urgent flowQueue
	// served is the position, in bytes for each flow, that the busy flows have reached.
	served int64
	bytes  int
	spare  []*Packet
}

type flowQueue struct {
	head, tail *Packet
	bytes      int
	// position is where the flow's next packet starts, on the scale of Queue.served.
	position int64
	weight   int
	// waiters are called once bytes is down to wakeAt.
	waiters []func()
	wakeAt  int
}

type flowHeap []*flowQueue

func (h flowHeap) Len() int           { return len(h) }
func (h flowHeap) Less(i, j int) bool { return h[i].position < h[j].position }
func (h flowHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *flowHeap) Push(flow any)     { *h = append(*h, flow.(*flowQueue)) }

func (h *flowHeap) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// Bytes returns the memory that the queued packets take.
func (q *Queue) Bytes() int { return q.bytes }

// BytesOf returns one flow's part of Bytes.
func (q *Queue) BytesOf(flow Flow) int {
	if flow == Urgent {
		return q.urgent.bytes
	}
	if f := q.flows[flow]; f != nil {
		return f.bytes
	}
	return 0
}

// Admits reports whether a flow may add a packet under a bound. The flows that have filled the queue
// are refused first: an eighth of it is kept for those that have nothing waiting.
func (q *Queue) Admits(flow Flow, bound int) bool {
	if flow == Urgent {
		return q.bytes < bound && q.urgent.bytes < bound/16
	}
	return q.bytes < bound-bound/8 || q.bytes < bound-bound/16 && q.BytesOf(flow) < headStart
}

// NewPacket returns an empty packet to encode into, which goes to Push or Recycle. Size is about what it will hold.
func (q *Queue) NewPacket(size int) *Packet {
	// A large buffer is not spent on a small packet, since the queue is charged for all of it.
	const small = 512
	if last := len(q.spare) - 1; last >= 0 && cap(q.spare[last].Bytes) <= 2*size+small {
		p := q.spare[last]
		q.spare = q.spare[:last]
		return p
	}
	return &Packet{Batch: Batch{Bytes: make([]byte, 0, size+size/16+128)}}
}

// Recycle takes back a packet that is no longer needed.
func (q *Queue) Recycle(p *Packet) {
	if len(q.spare) < maxSparePackets {
		p.Reset()
		q.spare = append(q.spare, p)
	}
}

// Push adds a packet to a flow.
func (q *Queue) Push(flow Flow, p *Packet, now time.Duration) {
	f := q.find(flow)
	p.QueuedAt = now
	p.cost = cap(p.Bytes) + packetOverhead
	f.bytes += p.cost
	q.bytes += p.cost
	if f.head != nil {
		f.tail.next = p
		f.tail = p
		return
	}
	f.head, f.tail = p, p
	if flow == Urgent {
		return
	}
	if f.position <= q.served-headStart {
		f.position = q.served - headStart
		// Each head start moves the scale on, or a stream of ever new flows would starve the busy ones.
		q.served += int64(len(p.Bytes))
	}
	heap.Push(&q.busy, f)
}

func (q *Queue) find(flow Flow) *flowQueue {
	if flow == Urgent {
		return &q.urgent
	}
	if f := q.flows[flow]; f != nil {
		return f
	}
	if len(q.busy) >= maxFlows && flow != overflow {
		return q.find(overflow)
	}
	if len(q.flows) >= 2*maxFlows {
		maps.DeleteFunc(q.flows, func(_ Flow, f *flowQueue) bool { return f.head == nil })
	}
	if q.flows == nil {
		q.flows = map[Flow]*flowQueue{}
	}
	f := &flowQueue{position: q.served - headStart, weight: 1}
	if flow == Streams {
		f.weight = streamsWeight
	}
	q.flows[flow] = f
	return f
}

// MarkFirst puts a congestion mark on the packet that a flow sends next, which tells its consumer a
// whole queue sooner than a mark on the newest would. It returns false if there is none with room for it.
func (q *Queue) MarkFirst(flow Flow) bool {
	f := q.flows[flow]
	return f != nil && f.head != nil && f.head.mark()
}

// PopUrgent removes and returns the next urgent packet, or nil.
func (q *Queue) PopUrgent() *Packet {
	if q.urgent.head == nil {
		return nil
	}
	return q.popFrom(&q.urgent)
}

// Pop removes and returns the packet whose turn it is, or nil.
func (q *Queue) Pop() *Packet {
	if q.urgent.head != nil || len(q.busy) == 0 {
		return q.PopUrgent()
	}
	f := q.busy[0]
	p := q.popFrom(f)
	q.served = max(q.served, f.position)
	f.position += int64(len(p.Bytes) / f.weight)
	if f.head == nil {
		heap.Pop(&q.busy)
	} else {
		heap.Fix(&q.busy, 0)
	}
	return p
}

func (q *Queue) popFrom(f *flowQueue) *Packet {
	p := f.head
	f.head = p.next
	p.next = nil
	f.bytes -= p.cost
	q.bytes -= p.cost
	if f.bytes <= f.wakeAt {
		for _, wake := range f.waiters {
			wake()
		}
		f.waiters = f.waiters[:0]
	}
	return p
}

// PopInto moves packets to a batch, in their turns, until it has at least size bytes or one packet.
func (q *Queue) PopInto(batch *Batch, size int) {
	for len(batch.Bytes) < max(size, 1) && q.bytes > 0 {
		p := q.Pop()
		batch.Append(p.Bytes)
		q.Recycle(p)
	}
}

// Clear drops every packet.
func (q *Queue) Clear() {
	for q.bytes > 0 {
		q.Pop()
	}
}

// Below reports whether a flow other than Urgent has at most limit bytes waiting. If not, wake is called
// once it has. The caller must not ask again until then, which bounds the waiters.
func (q *Queue) Below(flow Flow, limit int, wake func()) bool {
	f := q.flows[flow]
	if f == nil || f.bytes <= limit {
		return true
	}
	f.waiters = append(f.waiters, wake)
	f.wakeAt = limit
	return false
}
