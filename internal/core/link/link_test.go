package link_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/icdn-go/icdn/internal/core/link"
	_ "github.com/icdn-go/icdn/internal/support/seeded"
	"github.com/icdn-go/icdn/ndn"
)

func TestFragmentsInAnyOrderGiveThePacketOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		encoder := link.Encoder{MTU: rapid.IntRange(link.MinMTU, 4000).Draw(t, "mtu")}
		want := ndn.Frame{Payload: make([]byte, rapid.IntRange(4001, 8800).Draw(t, "size")), PitToken: bytes.Repeat([]byte{7}, 32), CongestionMark: 1, Tag: 1 << 40}
		for i := range want.Payload {
			want.Payload[i] = byte(i / 7)
		}
		var batch link.Batch
		var reassembler link.Reassembler
		encoder.Encode(&batch, &want)
		var pieces [][]byte
		for i := range batch.Ends {
			pieces = append(pieces, batch.Frame(i))
		}
		pieces = rapid.Permutation(pieces).Draw(t, "order")
		for i, piece := range append(pieces[:1:1], pieces...) {
			var frame ndn.Frame
			if err := frame.Decode(piece); err != nil || len(piece) > encoder.MTU || frame.Sequence == 0 || !bytes.Equal(frame.PitToken, want.PitToken) {
				t.Fatalf("piece of %d bytes: %+v, %v", len(piece), frame, err)
			}
			complete, _ := reassembler.Add(&frame, 0)
			if complete != (i == len(pieces)) || complete && (!bytes.Equal(frame.Payload, want.Payload) || frame.Tag != want.Tag) {
				t.Fatalf("after piece %d of %d: complete %v", i, len(pieces), complete)
			}
		}
	})
}

func TestReassemblyIsBounded(t *testing.T) {
	var r link.Reassembler
	add := func(first, index uint64, size int, now time.Duration) (complete, discarded bool) {
		return r.Add(&ndn.Frame{Sequence: first + index, FragIndex: index, FragCount: 2, Payload: make([]byte, size)}, now)
	}
	for i := range uint64(9) {
		if _, discarded := add(10*i, 0, 5000, time.Duration(i)); discarded != (i == 8) {
			t.Errorf("packet %d: discarded %v", i, discarded)
		}
	}
	tooLarge, _ := add(10, 1, 5000, 10)
	inTime, _ := add(20, 1, 1, 10)
	if late, _ := add(30, 1, 1, time.Second); tooLarge || !inTime || late {
		t.Error(tooLarge, inTime, late)
	}
}

func TestStreamsDropOptionalHeadersRatherThanOverflow(t *testing.T) {
	var batch link.Batch
	frame := ndn.Frame{Payload: make([]byte, ndn.MaxPacketSize), PitToken: []byte{1}, CongestionMark: 1}
	if !new(link.Encoder).Encode(&batch, &frame) || len(batch.Bytes) != ndn.MaxPacketSize {
		t.Errorf("wrote %d bytes", len(batch.Bytes))
	}
	if frame.Nack = true; new(link.Encoder).Encode(&batch, &frame) {
		t.Error("a Nack was sent as an Interest")
	}
}

func TestMarkerFollowsNFDsSchedule(t *testing.T) {
	marker, marks := link.NewMarker(), []int{}
	for ms := 1; ms < 500; ms++ {
		queued := 100_000
		if ms == 301 {
			queued = 64 << 10
		}
		if marker.Due(queued, time.Duration(ms)*time.Millisecond) {
			marks = append(marks, ms)
		}
	}
	if want := []int{101, 172, 230, 280, 402, 473}; !slices.Equal(marks, want) {
		t.Errorf("marked at %v, want %v", marks, want)
	}
}

func FuzzReassembly(f *testing.F) {
	f.Add([]byte{1, 0, 2, 9, 2, 1, 2, 9})
	f.Fuzz(func(t *testing.T, script []byte) {
		var r link.Reassembler
		for i := 0; i+4 <= len(script); i += 4 {
			frame := ndn.Frame{Sequence: uint64(script[i]), FragIndex: uint64(script[i+1]), FragCount: uint64(script[i+2]), Payload: make([]byte, 30*int(script[i+3]))}
			if frame.Decode(frame.Append(nil)) != nil || frame.FragCount < 2 {
				continue
			}
			if complete, _ := r.Add(&frame, time.Duration(i)*time.Millisecond); complete && len(frame.Payload) > ndn.MaxPacketSize {
				t.Fatalf("a packet of %d bytes", len(frame.Payload))
			}
		}
	})
}
