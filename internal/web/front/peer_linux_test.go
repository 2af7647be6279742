package front

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestVanishedClientIsToldFromAQuietOne(t *testing.T) {
	for _, c := range []struct {
		name        string
		retransmits uint8
		lastHeard   uint32
		want        peerState
	}{
		{"quiet", 0, 600_000, peerOpen},
		{"on a lossy path", 3, 5_000, peerOpen},
		{"vanished", 8, 121_000, peerGone},
	} {
		info := &unix.TCPInfo{State: unix.BPF_TCP_ESTABLISHED, Retransmits: c.retransmits, Last_ack_recv: c.lastHeard}
		if got := peerStateFrom(info, 2*time.Minute); got != c.want {
			t.Errorf("%s: got state %d, want %d", c.name, got, c.want)
		}
	}
}
