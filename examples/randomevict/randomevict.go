// Package randomevict is a cache policy that draws a few packets at random and evicts the one used longest ago.
package randomevict

import (
	"errors"
	"time"

	"github.com/icdn-go/icdn/cachepolicy"
	"github.com/icdn-go/icdn/fw"
)

// Type describes the policy. Its parameter is samples, the number of packets to draw (2).
func Type() fw.PolicyType { return fw.PolicyType{Name: "random", New: newPolicy} }

type record struct {
	position int // in stored
	usedAt   time.Duration
}

type policy struct {
	context *fw.Context
	samples int
	stored  []fw.Slot
	records []record // by slot
}

func newPolicy(c *fw.Context) (fw.CachePolicy, error) {
	p := &policy{context: c, samples: fw.Param(c, "samples", 2)}
	if p.samples < 1 {
		return nil, errors.New("samples must be at least 1")
	}
	return p, nil
}

func (p *policy) Insert(slot fw.Slot, _ fw.Stored) {
	p.records = cachepolicy.Cover(p.records, slot)
	p.records[slot] = record{len(p.stored), p.context.Now()}
	p.stored = append(p.stored, slot)
}

func (p *policy) Touch(slot fw.Slot) { p.records[slot].usedAt = p.context.Now() }

func (p *policy) Remove(slot fw.Slot) {
	hole, last := p.records[slot].position, p.stored[len(p.stored)-1]
	p.stored[hole], p.records[last].position = last, hole
	p.stored = p.stored[:len(p.stored)-1]
}

func (p *policy) Victim() (victim fw.Slot) {
	for range p.samples {
		if slot := p.stored[p.context.Rand().IntN(len(p.stored))]; victim == 0 || p.records[slot].usedAt < p.records[victim].usedAt {
			victim = slot
		}
	}
	return victim
}
