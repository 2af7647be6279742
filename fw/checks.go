package fw

// Data that needs a Verifier's check goes through these stages:
//
//  1. queueCheck copies it to the end of its face's checkQueue.
//  2. When its Check asks for work, that is done at once or, after verify.DeferChecks, by the engine's owner.
//  3. drain delivers or refuses it, once all that arrived before it on that face has been dealt with.
//
// Only a packet whose Check waits, as for a record in a directory, is overtaken.

import (
	"container/list"
	"hash/maphash"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/support/ring"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// maxCheckBytes bounds the Data that waits for its check. One face may have half of that. Packets
	// whose checks start by waiting are taken only while half is free, so that they cannot crowd out the others.
	maxCheckBytes = 64 << 20
	// checkOverhead is what a waiting packet is charged beyond its bytes.
	checkOverhead = 512
	// maxCheckBatch shares the cost of a turn at the engine among several packets.
	maxCheckBatch = 8
	// A queue's waiting checks are asked again after pollInterval, and pollDelay for each of them.
	// The second part keeps a long queue from using up the engine's time.
	pollInterval = 2 * time.Millisecond
	pollDelay    = 10 * time.Microsecond
	// wakeDelay is how long a strategy's timer is put off at a time while a reply is being checked.
	wakeDelay = 50 * time.Millisecond
)

// checker is the engine's part in checks.
type checker struct {
	verifier verify.Verifier
	// notify is nil if the engine does the checks' work itself.
	notify func()
	// turns has each queue with work that has not been taken. They are served in rotation.
	turns ring.Queue[*checkQueue]
	bytes int
}

// checkQueue is one face's Data that waits for its check.
type checkQueue struct {
	face    *Face
	packets list.List // of *checkedData, in order of arrival
	work    ring.Queue[*checkedData]
	bytes   int
	poll    *Timer
}

type checkedData struct {
	data  ndn.Data
	frame ndn.Frame // only the headers that matter on delivery
	hash  uint64    // of the whole packet, and never 0
	check verify.Check
	// working is true from StepWork until that work has been done.
	working bool
}

func (c *checkedData) cost() int { return len(c.data.Wire) + checkOverhead }

// checking reports whether a reply to the entry has arrived and waits for its check. Until that is
// over the strategy hears of no timer, Nack or retransmission, so that it neither asks again nor gives up.
func (p *Pending) checking() bool {
	return slices.ContainsFunc(p.out, func(out OutRecord) bool { return out.checking != 0 })
}

// takesReply reports whether a reply with the given hash is worth a check. While an earlier one waits, a
// copy of it is not. Nor is any from an upstream that has failed, or a stream of forgeries could keep
// the strategy from ever hearing of that. The record may be nil.
func (out *OutRecord) takesReply(hash uint64) bool {
	return out != nil && (out.checking == 0 || out.checking != hash && !out.Nacked)
}

// queueCheck takes Data for which match has just been called.
func (e *Engine) queueCheck(from *Face, frame *ndn.Frame, data *ndn.Data) {
	hash := max(maphash.Bytes(e.seed, data.Wire), 1)
	if !slices.ContainsFunc(e.matches, func(p *Pending) bool { return p.OutRecord(from).takesReply(hash) }) {
		e.CountDrop(DropUnsolicited)
		return
	}
	packet := &checkedData{hash: hash, frame: ndn.Frame{Tag: frame.Tag, CongestionMark: frame.CongestionMark, NoCache: frame.NoCache}}
	_ = packet.data.Decode(slices.Clone(data.Wire)) // a copy of what was just decoded
	packet.check = e.checker.verifier.NewCheck(&packet.data)
	step := packet.check.Next().Step

	queue := from.checkQueue()
	limit := maxCheckBytes
	if step == verify.StepWait {
		limit /= 2
	}
	if e.checker.bytes+packet.cost() > limit || queue.bytes+packet.cost() > maxCheckBytes/2 {
		e.CountDrop(DropCheckLimit)
		return
	}
	queue.packets.PushBack(packet)
	queue.bytes += packet.cost()
	e.checker.bytes += packet.cost()
	for _, p := range e.matches {
		out := p.OutRecord(from)
		if out != nil {
			out.checking = hash
		}
	}
	if step == verify.StepWork {
		e.startWork(queue, packet)
	}
	switch {
	case packet.working: // its batch's Finish goes on from here
	case step != verify.StepWait:
		e.drain(queue)
	case !queue.poll.Running():
		queue.poll.Reset(pollInterval)
	}
}

func (f *Face) checkQueue() *checkQueue {
	if f.checks == nil {
		f.checks = &checkQueue{face: f}
		f.checks.poll = f.engine.NewTimer(func() { f.engine.drain(f.checks) })
	}
	return f.checks
}

func (e *Engine) startWork(queue *checkQueue, packet *checkedData) {
	if e.checker.notify == nil {
		packet.check.Work()
		return
	}
	packet.working = true
	if queue.work.Len() == 0 {
		e.checker.turns.Push(queue)
	}
	queue.work.Push(packet)
	e.checker.notify()
}

// drain deals with a queue's packets in order, up to the first whose work is not done.
func (e *Engine) drain(queue *checkQueue) {
	waiting := 0
	for element := queue.packets.Front(); element != nil; {
		packet := element.Value.(*checkedData)
		if packet.working {
			break
		}
		next := element.Next()
		verdict := verify.Verdict{Step: verify.StepRefuse}
		if e.match(queue.face, &packet.data) {
			verdict = packet.check.Next()
		}
		switch verdict.Step {
		case verify.StepWork:
			e.startWork(queue, packet)
			next = element
		case verify.StepWait:
			waiting++
		default:
			queue.packets.Remove(element)
			e.conclude(queue, packet, &verdict)
		}
		element = next
	}
	if waiting > 0 && !queue.poll.Running() {
		queue.poll.Reset(pollInterval + time.Duration(waiting)*pollDelay)
	}
}

// conclude carries out the verdict on a packet that has left its queue, and for which match has just been called.
func (e *Engine) conclude(queue *checkQueue, packet *checkedData, verdict *verify.Verdict) {
	queue.bytes -= packet.cost()
	e.checker.bytes -= packet.cost()
	asked, acceptable := false, false
	for _, p := range e.matches {
		out := p.OutRecord(queue.face)
		if out == nil {
			continue
		}
		if out.checking == packet.hash {
			out.checking = 0
		}
		asked = true
		acceptable = acceptable || verdict.Step == verify.StepAccept && verdict.Covers(p.interest.Name)
	}
	switch {
	case !asked:
		e.CountDrop(DropUnsolicited)
	case !acceptable:
		e.refuseData(queue.face)
	default:
		e.deliver(queue.face, &packet.frame, &packet.data, verdict)
	}
}

func init() {
	verify.DeferChecks = func(engine any, notify func()) { engine.(*Engine).checker.notify = notify }
	verify.NewBatch = func(engine any) verify.Batch { return &checkBatch{engine: engine.(*Engine)} }
}

// checkBatch implements verify.Batch.
type checkBatch struct {
	engine  *Engine
	queue   *checkQueue
	packets []*checkedData
	// wanted leaves out the packets for which nobody waits any more.
	wanted []verify.Check
}

func (b *checkBatch) Take() bool {
	e := b.engine
	turns := &e.checker.turns
	if turns.Len() == 0 {
		return false
	}
	queue := turns.Pop()
	b.queue = queue
	// Half is left, so that a short queue is still shared among the workers.
	for range min((queue.work.Len()+1)/2, maxCheckBatch) {
		packet := queue.work.Pop()
		b.packets = append(b.packets, packet)
		if e.match(queue.face, &packet.data) {
			b.wanted = append(b.wanted, packet.check)
		}
	}
	if queue.work.Len() > 0 {
		turns.Push(queue)
	}
	if turns.Len() > 0 {
		e.checker.notify()
	}
	return true
}

func (b *checkBatch) Work() {
	for _, check := range b.wanted {
		check.Work()
	}
}

func (b *checkBatch) Finish() {
	if b.queue == nil {
		return
	}
	for _, packet := range b.packets {
		packet.working = false
	}
	b.engine.drain(b.queue)
	b.engine.pit.recycle()
	clear(b.packets)
	clear(b.wanted)
	*b = checkBatch{engine: b.engine, packets: b.packets[:0], wanted: b.wanted[:0]}
}
