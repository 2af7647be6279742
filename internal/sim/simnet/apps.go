package simnet

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// Producer answers for segmented contents, with a Nack for what it lacks.
type Producer struct {
	*Host
	// Segments returns the length of the content with a versioned name, or 0 if there is none.
	Segments func(versioned ndn.Name) uint64
	// Size is that of each segment's payload, at least 16. It holds a hash of the name and the time of sending.
	Size      int
	Freshness time.Duration
	// Interests counts all that have arrived.
	Interests uint64

	content, packet, wire []byte
}

// Start makes the producer answer at its host.
func (p *Producer) Start() { p.content, p.Deliver = make([]byte, p.Size), p.receive }

func (p *Producer) receive(from *Host, wire []byte) {
	var frame ndn.Frame
	var interest ndn.Interest
	if frame.Decode(wire) != nil || frame.Nack || interest.Decode(frame.Payload) != nil {
		return
	}
	p.Interests++
	reply := ndn.Frame{Payload: frame.Payload, Nack: true}
	versioned, last := interest.Name.Split()
	if number, ok := last.Number(ndn.TypeSegment); ok && number < p.Segments(versioned) {
		binary.BigEndian.PutUint64(p.content, xxhash.Sum64(interest.Name))
		binary.BigEndian.PutUint64(p.content[8:], uint64(p.network.now))
		data := ndn.Data{
			Name: interest.Name, Content: p.content, Freshness: p.Freshness,
			FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, p.Segments(versioned)-1),
		}
		p.packet = data.Append(p.packet[:0], ndn.Signer{})
		reply = ndn.Frame{Payload: p.packet}
	}
	p.wire = reply.Append(p.wire[:0])
	p.Send(from, p.wire)
}

const (
	retransmitAfter    = time.Second
	maxRetransmissions = 15
)

// ErrWrongBytes ends a download that got other Data than the producer made.
var ErrWrongBytes = errors.New("not what the origin sent")

// Download fetches a range of segments through a fixed window. It retransmits after a second. Like
// ndnget it gives up after 15 retransmissions, or at a Nack other than Congestion and Duplicate.
type Download struct {
	// Name has the version.
	Name         ndn.Name
	First, Count uint64
	Window       int
	// Pace is the least time between two new Interests.
	Pace time.Duration
	// HopLimit, if not zero, goes on every Interest.
	HopLimit uint8
	// OnData, if set, gets each segment's time from first Interest to Data, and whether the origin
	// sent it within that time. OnEnd, if set, is called once.
	OnData func(rtt time.Duration, fromOrigin bool)
	OnEnd  func()

	// The outcome. LongestStall is the longest gap between two Data.
	Began, Ended time.Duration
	Done         bool
	Err          error
	Received     uint64
	LongestStall time.Duration

	host, via *Host
	open      []request
	asked     uint64
	nextNew   time.Duration
	lastData  time.Duration
	wakeAt    time.Duration
	name      ndn.Name
	wire      []byte
}

type request struct {
	segment       uint64
	first, latest time.Duration
	resent        int
}

// Start runs the download from a host, which it has to itself until it ends, through a forwarder.
func (d *Download) Start(host, via *Host) {
	d.host, d.via, d.Began, host.Deliver = host, via, host.network.now, d.receive
	d.work()
}

// work sends what is due and schedules the next look.
func (d *Download) work() {
	network := d.host.network
	now, next := network.now, network.now+retransmitAfter
	for i := range d.open {
		r := &d.open[i]
		if now-r.latest >= retransmitAfter {
			if r.resent++; r.resent > maxRetransmissions {
				d.end(fmt.Errorf("segment %d of %s timed out", r.segment, d.Name))
				return
			}
			d.send(r)
		}
		next = min(next, r.latest+retransmitAfter)
	}
	for ; len(d.open) < d.Window && d.asked < d.Count; d.asked++ {
		if now < d.nextNew {
			next = min(next, d.nextNew)
			break
		}
		d.open, d.nextNew = append(d.open, request{segment: d.First + d.asked, first: now}), now+d.Pace
		d.send(&d.open[len(d.open)-1])
	}
	if d.wakeAt <= now || next < d.wakeAt {
		d.wakeAt = next
		network.At(next, func() {
			if !d.Done && d.wakeAt == next {
				d.work()
			}
		})
	}
}

func (d *Download) send(r *request) {
	r.latest = d.host.network.now
	d.name = tlv.AppendNumber(append(d.name[:0], d.Name...), uint64(ndn.TypeSegment), r.segment)
	d.wire = (&ndn.Interest{Name: d.name, Nonce: d.host.network.rand.Uint32(), HopLimit: d.HopLimit, HasHopLimit: d.HopLimit != 0}).Append(d.wire[:0])
	d.host.Send(d.via, d.wire)
}

func (d *Download) find(name ndn.Name) int {
	if !name.HasPrefix(d.Name) {
		return -1
	}
	number, ok := ndn.Component(name[len(d.Name):]).Number(ndn.TypeSegment)
	return slices.IndexFunc(d.open, func(r request) bool { return ok && r.segment == number })
}

func (d *Download) receive(_ *Host, wire []byte) {
	var frame ndn.Frame
	var interest ndn.Interest
	var data ndn.Data
	if frame.Decode(wire) != nil {
		return
	}
	fatal := frame.Nack && (frame.NackReason == ndn.NackNoRoute || frame.NackReason == ndn.NackNone)
	if fatal && interest.Decode(frame.Payload) == nil && d.find(interest.Name) >= 0 {
		d.end(fmt.Errorf("%s: Nack %s", interest.Name, frame.NackReason))
	}
	if frame.Nack || data.Decode(frame.Payload) != nil {
		return
	}
	at, now := d.find(data.Name), d.host.network.now
	if at < 0 {
		return
	}
	if len(data.Content) < 16 || binary.BigEndian.Uint64(data.Content) != xxhash.Sum64(data.Name) {
		d.end(fmt.Errorf("%s is %w", data.Name, ErrWrongBytes))
		return
	}
	if d.OnData != nil {
		d.OnData(now-d.open[at].first, time.Duration(binary.BigEndian.Uint64(data.Content[8:])) >= d.open[at].first)
	}
	if d.Received++; d.Received > 1 {
		d.LongestStall = max(d.LongestStall, now-d.lastData)
	}
	if d.open, d.lastData = slices.Delete(d.open, at, at+1), now; d.Received == d.Count {
		d.end(nil)
	} else {
		d.work()
	}
}

func (d *Download) end(err error) {
	d.Done, d.Err, d.Ended, d.host.Deliver = true, err, d.host.network.now, nil
	if err != nil {
		d.LongestStall = max(d.LongestStall, d.Ended-max(d.lastData, d.Began))
	}
	if d.OnEnd != nil {
		d.OnEnd()
	}
}
