package tracker

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// maxEntries is how many spans a tracker knows; the least recently used gives way.
	maxEntries = 1 << 16
	// maxHolders is how many an answer names.
	maxHolders = 16
	// incumbency is how many times a holder's demand another node needs to take over its copy.
	incumbency = 2
)

// Placement says how many copies a content is to have.
type Placement struct {
	// MinRate is the requests a second that earn one copy, at the tracker, which spreads such contents
	// over all caches. Each doubling earns another, at the nodes that ask most.
	MinRate float64
	// Window is the time in which past requests fade to 1/e.
	Window time.Duration
}

func (p *Placement) copies(requests float64) int {
	return int(min(max(math.Floor(1+math.Log2(requests/p.Window.Seconds()/p.MinRate)), 0), maxHolders))
}

// table is what this node knows as a tracker.
type table struct {
	entries *simplelru.LRU[span, *entry]
	members map[string]*member
}

// member is a node that registers here. The session is random and the sequence only rises, so a
// batch cannot be replayed, and no clock or counter has to survive a restart.
type member struct {
	name              string
	session, sequence uint64
	generation        int // claims of an earlier one are void
	expiry            time.Duration
	doomed            []record
}

type entry struct {
	claims []claim // at most one for each member
	faded  time.Duration
}

type claim struct {
	member     *member
	generation int
	chunks     uint64
	requests   float64
}

// current drops an entry's void claims and lets its requests fade.
func (t *Tracker) current(e *entry) {
	now, fade := t.context.Now(), 0.0
	if t.placement != nil {
		fade = math.Exp(-float64(now-e.faded) / float64(t.placement.Window))
	}
	for i := range e.claims {
		e.claims[i].requests *= fade
	}
	e.faded, e.claims = now, slices.DeleteFunc(e.claims, func(c claim) bool {
		return c.generation != c.member.generation || c.chunks == 0 && c.requests < 0.1 || c.chunks != 0 && now > c.member.expiry
	})
}

func (t *Tracker) register(m *message) *message {
	from, now := t.members[m.sender], t.context.Now()
	if from == nil {
		from = &member{name: m.sender, session: t.context.Rand().Uint64() | 1}
		t.members[m.sender] = from
	}
	// After a lapse the node has to start afresh, since some of its claims may be gone.
	fresh := m.session == from.session && m.sequence == from.sequence+1 && (m.flag || now <= from.expiry)
	reply := &message{kind: receipt, id: m.id, session: from.session, flag: fresh || m.session == from.session && m.sequence == from.sequence}
	if fresh {
		if from.sequence, from.expiry = m.sequence, now+t.lease(); m.flag {
			from.generation++
		}
		for _, r := range m.records {
			t.apply(from, r)
		}
		reply.records, from.doomed = from.doomed, nil
	}
	reply.sequence = from.sequence
	return reply
}

func (t *Tracker) apply(from *member, r record) {
	e, known := t.entries.Get(r.span)
	if !known {
		e = &entry{}
		t.entries.Add(r.span, e)
	}
	t.current(e)
	at := slices.IndexFunc(e.claims, func(c claim) bool { return c.member == from })
	if at < 0 {
		at, e.claims = len(e.claims), append(e.claims, claim{member: from, generation: from.generation})
	}
	e.claims[at].chunks = r.chunks
	e.claims[at].requests += float64(r.requests)
}

// holders returns an entry's claims to a copy, the least wanted first, and all its requests. The
// tracker's own copy is the most wanted.
func (t *Tracker) holders(e *entry) (holders []claim, requests float64) {
	for _, c := range e.claims {
		if requests += c.requests; c.member.name == t.view.Self().Node.Name {
			c.requests = math.Inf(1)
		}
		if c.chunks != 0 {
			holders = append(holders, c)
		}
	}
	slices.SortStableFunc(holders, func(a, b claim) int { return cmp.Compare(a.requests, b.requests) })
	return holders, requests
}

// answer changes nothing that matters, so a lookup needs no signature.
func (t *Tracker) answer(m *message) *message {
	asked := m.records[0]
	e, known := t.entries.Get(asked.span)
	if !known {
		e = &entry{}
	}
	t.current(e)
	holders, requests := t.holders(e)
	reply := &message{kind: answer, id: m.id, flag: true, records: []record{{span: asked.span}}}
	for _, c := range holders[max(len(holders)-maxHolders, 0):] {
		reply.records = append(reply.records, record{span: asked.span, chunks: c.chunks, node: c.member.name})
	}
	if t.placement != nil {
		own := claim{}
		if at := slices.IndexFunc(e.claims, func(c claim) bool { return c.member.name == m.sender }); at >= 0 {
			own = e.claims[at]
		}
		copies, demand := t.placement.copies(requests+float64(asked.requests)), own.requests+float64(asked.requests)
		reply.records[0].requests = uint16(copies)
		// Where there is no copy yet, the first is about to be made here.
		reply.flag = max(len(holders), 1) < copies || copies > 0 &&
			(own.chunks != 0 || m.sender == t.view.Self().Node.Name || len(holders) > 0 && demand > incumbency*max(holders[0].requests, 1))
	}
	return reply
}

// sweep forgets what is void, and marks the copies that are too many. A copy stays until the rate
// has fallen by a third, so that a steady one does not come and go.
func (t *Tracker) sweep() {
	const slack = 1.5
	for name, m := range t.members {
		if m.doomed = nil; t.peers[name] == nil {
			m.generation++
			delete(t.members, name)
		}
	}
	for _, s := range t.entries.Keys() {
		e, _ := t.entries.Peek(s)
		if t.current(e); len(e.claims) == 0 {
			t.entries.Remove(s)
		} else if t.placement != nil {
			holders, requests := t.holders(e)
			for _, c := range holders[:max(len(holders)-t.placement.copies(slack*requests), 0)] {
				if len(c.member.doomed) < maxRecords {
					c.member.doomed = append(c.member.doomed, record{span: s})
				}
			}
		}
	}
}
