//go:build !portable

package face

import (
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/icdn-go/icdn/internal/support/address"
)

// The hub is held up while a stranger overfills the shared socket.
func TestAFloodCostsAConfiguredNeighbourNoPacket(t *testing.T) {
	d := directoryOf(t, "a")
	d.Nodes[0].Address = "udp" + d.Nodes[0].Address[len("tls"):]
	n := startNode(t, d, "a", "a")
	connect := func() net.Conn {
		conn, err := net.Dial("udp", d.Nodes[0].Address[len("udp://"):])
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	neighbour, stranger := connect(), connect()
	n.dial(fmt.Sprint("udp://", neighbour.LocalAddr()))
	const packets = 100
	n.Do(func() {
		_ = n.sockets[0].conn.SetReadBuffer(64 << 10)
		junk, frame := make([]byte, 100), hello(1)
		for range packets {
			for range 50 {
				_, _ = stranger.Write(junk)
			}
			_, _ = neighbour.Write(frame.Append(nil))
		}
	})
	n.await("all the neighbour's packets", func() bool { return len(n.tags) == packets && !slices.Contains(n.tags, 0) })

	second := newTestHub(t, Options{}).NewListeners()
	defer second.Abandon()
	a, _ := address.Parse(d.Nodes[0].Address, "udp")
	if second.Open(a) == nil {
		t.Error("a second forwarder could listen on the same port")
	}
}
