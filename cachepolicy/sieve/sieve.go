// Package sieve is the SIEVE cache policy (Zhang et al., NSDI 2024). A hand moves from old packets to
// new ones and evicts the first that has had no hit since the hand last passed. A hit moves nothing.
package sieve

import (
	"cmp"

	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/fw"
)

// Type describes the policy. It has no parameters.
func Type() fw.PolicyType {
	return fw.PolicyType{Name: "sieve", New: func(*fw.Context) (fw.CachePolicy, error) { return &policy{}, nil }}
}

type policy struct {
	links   cachepolicy.Links
	queue   cachepolicy.Queue
	visited []bool
	hand    fw.Slot
	// newest joins the queue with the next insertion: SIEVE makes room before it admits, whereas
	// the store admits first.
	newest fw.Slot
}

func (p *policy) Insert(slot fw.Slot, _ fw.Stored) {
	if p.newest != 0 {
		p.links.Push(&p.queue, p.newest)
	}
	p.visited = cachepolicy.Cover(p.visited, slot)
	p.newest, p.visited[slot] = slot, false
}

func (p *policy) Touch(slot fw.Slot) { p.visited[slot] = true }

func (p *policy) Remove(slot fw.Slot) {
	if slot == p.newest {
		p.newest = 0
		return
	}
	if slot == p.hand {
		p.hand = p.links.Newer(slot)
	}
	p.links.Remove(&p.queue, slot)
}

func (p *policy) Victim() fw.Slot {
	for p.queue.Oldest() != 0 {
		if p.hand = cmp.Or(p.hand, p.queue.Oldest()); !p.visited[p.hand] {
			return p.hand
		}
		p.visited[p.hand], p.hand = false, p.links.Newer(p.hand)
	}
	return p.newest
}
