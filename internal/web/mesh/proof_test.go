package mesh

import (
	"testing"

	"github.com/icdn-go/icdn/ndn"
)

// A request starts at piece 1. Each case runs in one turn of the lock, so no timer adds a copy.
func TestWhatProvesThatARequestNeverArrived(t *testing.T) {
	cases := []struct {
		name string
		// sent lists the transmissions by piece, and unknown the positions of those that are so answered.
		sent, unknown []uint64
		want          bool
	}{
		{"never sent", []uint64{0}, nil, true},
		{"no answer", []uint64{0, 1}, nil, false},
		{"its only copy refused", []uint64{0, 1}, []uint64{1}, true},
		{"an earlier piece refused", []uint64{0, 1}, []uint64{0}, true},
		{"only a later piece refused", []uint64{0, 1, 2}, []uint64{2}, false},
		{"only its second copy refused", []uint64{0, 1, 1}, []uint64{2}, false},
		{"that answer doubled by the network", []uint64{0, 1, 1}, []uint64{2, 2}, false},
		{"both copies refused", []uint64{0, 1, 1}, []uint64{2, 1}, true},
		{"refused behind a piece that was repeated", []uint64{0, 0, 1}, []uint64{1, 2}, true},
	}
	for _, c := range cases {
		end := newTestEnd(t)
		mark := &start{piece: 1}
		end.node.Do(func() {
			s := end.newStream(streamKey{end.face, 7}, nil).(streamConn).stream
			mark.stream = s
			s.starts.Push(mark)
			var names []ndn.Name
			for _, number := range c.sent {
				if s.unacked[number] == nil {
					s.unacked[number] = &sentPiece{wire: s.encodePiece(number, []byte("text"))}
					s.firstUnsent = number + 1
				}
				var interest ndn.Interest
				if err := interest.Decode(s.nextCopy(number)); err != nil || string(interest.Parameters()) != "text" {
					t.Errorf("%s: a copy holds %q: %v", c.name, interest.Parameters(), err)
				}
				names = append(names, interest.Name)
			}
			for _, position := range c.unknown {
				s.onUnknown(c.sent[position], copyIn(names[position]))
			}
			if s.isOpen() {
				s.close()
			}
		})
		if got := mark.neverArrived(); got != c.want {
			t.Errorf("%s: got %v", c.name, got)
		}
	}
}
