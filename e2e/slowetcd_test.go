package e2e

import (
	"crypto/ed25519"
	"fmt"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
)

// A local route takes an Interest to its producer without a look-up, so the Data is there before the origin's keys are.
func TestDataWaitsForItsOriginsRecordInEtcd(t *testing.T) {
	l := newLab(t)
	e, key := l.etcd("http"), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	nobody := fmt.Sprint("udp://127.0.0.1:", l.port())
	keyed := fmt.Sprintf("  - {prefix: /keyed, addresses: %q, public_key: %q}\n", nobody, keyfile.Public(key))
	node := l.planCDN(1, manyOrigins(1030, nobody)+keyed).bootFrom(e.url(), "").nodes[0]
	consumer, producer := l.dial(l.socket("n0")), l.dial(l.socket("n0"))
	l.must(producer.Register(ndn.MustParseName("/keyed/page")))
	receive := func(conn *client.Conn) *client.Packet {
		packet, err := conn.Receive(time.Now().Add(30 * time.Second))
		l.must(err)
		return packet
	}

	l.must(e.cmd.Process.Signal(syscall.SIGSTOP))
	forged, good := ndn.MustParseName("/keyed/page/forged"), ndn.MustParseName("/keyed/page/good")
	for _, name := range []ndn.Name{forged, good} {
		l.must(consumer.SendInterest(ndn.Interest{Name: name, Lifetime: time.Minute}))
		l.must(consumer.Flush())
		receive(producer)
	}
	l.must(producer.Send(ndn.Frame{Payload: (&ndn.Data{Name: forged}).Append(nil, ndn.Signer{})}))
	l.must(producer.Send(ndn.Frame{Payload: (&ndn.Data{Name: good}).Append(nil, ndn.Signer{Key: key})}))
	l.must(producer.Register(ndn.MustParseName("/other"))) // its reply shows that the node has read the Data
	l.must(e.cmd.Process.Signal(syscall.SIGCONT))

	got := receive(consumer)
	for got.Nack {
		got = receive(consumer)
	}
	if !got.Data.Name.Equal(good) || node.status().Drops["signature"] != 1 {
		t.Errorf("the consumer got %s, and the drops are %v", got.Data.Name, node.status().Drops)
	}
}
