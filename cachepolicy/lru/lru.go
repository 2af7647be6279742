// Package lru is the cache policy that evicts the packet used longest ago.
package lru

import (
	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/fw"
)

// Type describes the policy. It has no parameters.
func Type() fw.PolicyType {
	return fw.PolicyType{Name: "lru", New: func(*fw.Context) (fw.CachePolicy, error) { return &policy{}, nil }}
}

type policy struct {
	links cachepolicy.Links
	queue cachepolicy.Queue
}

func (p *policy) Insert(slot fw.Slot, _ fw.Stored) { p.links.Push(&p.queue, slot) }

func (p *policy) Touch(slot fw.Slot) {
	p.links.Remove(&p.queue, slot)
	p.links.Push(&p.queue, slot)
}

func (p *policy) Remove(slot fw.Slot) { p.links.Remove(&p.queue, slot) }

func (p *policy) Victim() fw.Slot { return p.queue.Oldest() }
