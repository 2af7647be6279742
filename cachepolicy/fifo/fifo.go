// Package fifo is the cache policy that evicts the packet that arrived first.
package fifo

import (
	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/fw"
)

// Type describes the policy. It has no parameters.
func Type() fw.PolicyType {
	return fw.PolicyType{Name: "fifo", New: func(*fw.Context) (fw.CachePolicy, error) { return &policy{}, nil }}
}

type policy struct {
	links cachepolicy.Links
	queue cachepolicy.Queue
}

func (p *policy) Insert(slot fw.Slot, _ fw.Stored) { p.links.Push(&p.queue, slot) }

func (*policy) Touch(fw.Slot) {}

func (p *policy) Remove(slot fw.Slot) { p.links.Remove(&p.queue, slot) }

func (p *policy) Victim() fw.Slot { return p.queue.Oldest() }
