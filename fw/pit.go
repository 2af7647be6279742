package fw

import "github.com/icdn-go/icdn/ndn"

const (
	// maxEntriesPerName bounds the entries filed under one name, which differ in flags or implicit digest.
	maxEntriesPerName = 64
	maxSpareEntries   = 1 << 15
	maxSpareBuffer    = 512
)

// pit is the pending Interest table. Entries are reused, with their buffers.
type pit struct {
	byName     index[*Pending]
	size       int
	load       int // what Limits.Pending bounds
	originated int
	prefixes   int        // entries with CanBePrefix
	ended      []*Pending // not reused until the engine call in which they ended is over
	spare      []*Pending
}

// find returns the entry for an Interest or, if there is none, whether its name has no room for one.
func (t *pit) find(hash uint64, interest *ndn.Interest) (entry *Pending, crowded bool) {
	count := 0
	for p := t.byName.get(hash); p != nil; p = p.sibling {
		if p.interest.CanBePrefix == interest.CanBePrefix && p.interest.MustBeFresh == interest.MustBeFresh &&
			p.interest.Name.Equal(interest.Name) {
			return p, false
		}
		count++
	}
	return nil, count >= maxEntriesPerName
}

// appendMatches appends every entry that data satisfies.
func (t *pit) appendMatches(matches []*Pending, hashes nameHashes, data *ndn.Data) []*Pending {
	if t.prefixes == 0 {
		hashes = hashes[len(hashes)-1:]
	}
	for _, hash := range hashes {
		for p := t.byName.get(hash); p != nil; p = p.sibling {
			if p.interest.Matches(data) {
				matches = append(matches, p)
			}
		}
	}
	return matches
}

// insert adds an entry whose Interest the caller must then store.
func (t *pit) insert(e *Engine, hashes nameHashes, interest *ndn.Interest, owner *Context) *Pending {
	var p *Pending
	if n := len(t.spare); n > 0 {
		p, t.spare = t.spare[n-1], t.spare[:n-1]
	} else {
		p = &Pending{engine: e}
		p.timer = Timer{engine: e, pending: p}
	}
	p.pendingFlags = pendingFlags{isPrefix: interest.CanBePrefix}
	p.hash = hashes.whole()
	p.hashes = append(p.hashes[:0], hashes[:min(len(hashes), MaxPrefixLength+1)]...)
	p.sibling = t.byName.get(p.hash)
	t.byName.set(p.hash, p)
	t.size++
	if p.isPrefix {
		t.prefixes++
	}
	owner.adopt(p)
	return p
}

func (t *pit) remove(p *Pending) {
	switch first := t.byName.get(p.hash); {
	case first != p:
		for first.sibling != p {
			first = first.sibling
		}
		first.sibling = p.sibling
	case p.sibling != nil:
		t.byName.set(p.hash, p.sibling)
	default:
		t.byName.delete(p.hash)
	}
	t.size--
	if p.isPrefix {
		t.prefixes--
	}
	if p.originated {
		t.originated--
	}
	p.clearInRecords()
	p.out = p.out[:0]
	p.timer.Stop()
	p.owner.release(p)
	p.ended, p.owner, p.sibling = true, nil, nil
	t.ended = append(t.ended, p)
}

func (t *pit) recycle() {
	for i, p := range t.ended {
		if len(t.spare) < maxSpareEntries && cap(p.wire) <= maxSpareBuffer && cap(p.in) <= 4 {
			t.spare = append(t.spare, p)
		}
		t.ended[i] = nil
	}
	t.ended = t.ended[:0]
}
