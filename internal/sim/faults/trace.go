package faults

import (
	"fmt"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

// trace adds a frame to the story if it has, or had, a traced name.
func (t *trial) trace(o simnet.Observation) {
	// Between a node and an application, the sending and the arrival are one moment.
	if o.What == simnet.Sent && o.From.Site == o.To.Site {
		return
	}
	if t.isTraced(o.Frame) || t.isTraced(o.Original) {
		t.note("  %-10s %s > %s: %s", o.What, nameOf(o.From), nameOf(o.To), describe(o.Frame))
	}
}

func (t *trial) isTraced(wire []byte) bool {
	var frame ndn.Frame
	return frame.Decode(wire) == nil && packetName(frame.Payload).HasPrefix(*t.traced)
}

func describe(wire []byte) string {
	var frame ndn.Frame
	var interest ndn.Interest
	var data ndn.Data
	var text string
	switch {
	case frame.Decode(wire) != nil:
		return "a malformed frame"
	case data.Decode(frame.Payload) == nil:
		text = describeData(&data)
	case interest.Decode(frame.Payload) != nil:
		return "a malformed packet"
	case frame.Nack:
		text = fmt.Sprintf("Nack %s %s nonce=%08x", frame.NackReason, interest.Name, interest.Nonce)
	default:
		text = describeInterest(&interest)
	}
	if frame.Tag != 0 {
		text += fmt.Sprintf(" tag=%#x", frame.Tag)
	}
	return text
}

func describeData(data *ndn.Data) string {
	text := fmt.Sprintf("Data %s freshness=%v", data.Name, data.Freshness)
	if says, madeAt := readStamp(data); says != wrongBytes {
		text += fmt.Sprintf(" (%s, made at %.3fs)", says, madeAt.Seconds())
	}
	return text
}

func describeInterest(interest *ndn.Interest) string {
	text := fmt.Sprintf("Interest %s nonce=%08x lifetime=%v", interest.Name, interest.Nonce, interest.Lifetime)
	if interest.CanBePrefix {
		text += " CanBePrefix"
	}
	if interest.MustBeFresh {
		text += " MustBeFresh"
	}
	for hint := range interest.Hints() {
		text += fmt.Sprint(" hint=", hint)
	}
	if interest.HasHopLimit {
		text += fmt.Sprint(" hops=", hopLimit-interest.HopLimit)
	}
	return text
}
