package purge

import (
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// maxDebtBytes bounds what one node is owed. A change counts as its JSON and changeOverhead.
	maxDebtBytes   = 2 << 20
	changeOverhead = 128
)

// changeSet holds the latest change of each scope, by the scope's JSON.
type changeSet map[string]change

func keyOf(c change) string { return string(encode(c.scope)) }

// add returns the bytes by which the set has grown.
func (set changeSet) add(changes ...change) (grown int) {
	for _, c := range changes {
		key := keyOf(c)
		earlier, known := set[key]
		if !known {
			grown += len(key) + changeOverhead
		}
		if !known || c.at.After(earlier.at) {
			set[key] = c
		}
	}
	return grown
}

func (set changeSet) list() []change { return slices.Collect(maps.Values(set)) }

// standing is how the latest call to a node went.
type standing int

const (
	answering standing = iota
	// An absent node has failed and was not heard in heartbeats. A failing one was.
	absent
	failing
)

// debt is what one node has not confirmed.
type debt struct {
	changes changeSet
	bytes   int
	// lost is when changes last overflowed and was emptied, or zero. The node is then owed everything.
	lost     time.Time
	standing standing
	repaying bool
}

// ledger holds the debts, by node. The zero value is empty, and it is safe for concurrent use.
type ledger struct {
	mu    sync.Mutex
	debts map[string]*debt
}

func (l *ledger) add(node string, changes []change) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.debts == nil {
		l.debts = map[string]*debt{}
	}
	d := l.debts[node]
	if d == nil {
		d = &debt{changes: changeSet{}}
		l.debts[node] = d
	}
	d.bytes += d.changes.add(changes...)
	if d.bytes > maxDebtBytes {
		d.changes = changeSet{}
		d.bytes = 0
		d.lost = time.Now()
	}
}

// standingOf takes a node that is owed nothing to be answering.
func (l *ledger) standingOf(node string) standing {
	l.mu.Lock()
	defer l.mu.Unlock()
	if d := l.debts[node]; d != nil {
		return d.standing
	}
	return answering
}

func (l *ledger) setStanding(node string, standing standing) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if d := l.debts[node]; d != nil {
		d.standing = standing
	}
}

// startRepayments returns the nodes that are owed something and are not being repaid. The caller may use
// peek, confirm and forget for each, and must then call endRepayment.
func (l *ledger) startRepayments() (nodes []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for node, d := range l.debts {
		if !d.repaying {
			d.repaying = true
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func (l *ledger) endRepayment(node string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.debts[node]
	d.repaying = false
	if len(d.changes) == 0 && d.lost.IsZero() {
		delete(l.debts, node)
	}
}

// peek returns a part of a debt, which stays owed until it is confirmed.
func (l *ledger) peek(node string, most int) (changes []change, lost time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.debts[node]
	for _, c := range d.changes {
		if len(changes) == most {
			break
		}
		changes = append(changes, c)
	}
	return changes, d.lost
}

// confirm takes what peek has returned. A scope that has changed again since then stays owed.
func (l *ledger) confirm(node string, changes []change, lost time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d := l.debts[node]
	d.standing = answering
	if d.lost.Equal(lost) {
		d.lost = time.Time{}
	}
	for _, c := range changes {
		key := keyOf(c)
		if d.changes[key].at.Equal(c.at) {
			delete(d.changes, key)
			d.bytes -= len(key) + changeOverhead
		}
	}
}

// forget is for a node that has left the directory.
func (l *ledger) forget(node string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.debts[node] = &debt{changes: changeSet{}, repaying: true}
}
