package face

import (
	"bytes"
	"crypto/ed25519"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/face/nodetls"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

func keyOf(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte(name), ed25519.SeedSize)[:ed25519.SeedSize])
}

func publicKeyOf(name string) directory.PublicKey {
	return directory.PublicKey(keyOf(name).Public().(ed25519.PublicKey))
}

func directoryOf(t *testing.T, names ...string) *directory.Directory {
	d := &directory.Directory{}
	for _, name := range names {
		port, release, err := address.ReservePort()
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(release)
		d.Nodes = append(d.Nodes, directory.Node{Name: name, Address: fmt.Sprint("tls://127.0.0.1:", port), PublicKey: publicKeyOf(name)})
	}
	return d
}

// testNode is a hub that notes the tags of the Interests under /hello.
type testNode struct {
	*Hub
	t    *testing.T
	tags []uint64
}

func startNode(t *testing.T, d *directory.Directory, name, key string) *testNode {
	n := &testNode{Hub: newTestHub(t, Options{}), t: t}
	n.Do(func() {
		n.SetIdentity(Identity{Name: name, Key: keyOf(key), Directory: d})
		n.engine.Handle(ndn.MustParseName("/hello"), func(_ *fw.Face, frame *ndn.Frame, _ *ndn.Interest, _ *ndn.Data) {
			n.tags = append(n.tags, frame.Tag)
		})
	})
	n.listen(d.Node(name).Address)
	return n
}

func (n *testNode) listen(uri string) {
	a, err := address.Parse(uri, "tls", "tcp", "udp")
	if err != nil {
		n.t.Fatal(err)
	}
	listeners := n.NewListeners()
	if err := listeners.Open(a); err != nil {
		n.t.Fatal(err)
	}
	n.Do(listeners.Serve)
}

// await calls holds with the lock held.
func (n *testNode) await(what string, holds func() bool) {
	n.t.Helper()
	for giveUp := time.Now().Add(30 * time.Second); ; time.Sleep(time.Millisecond) {
		var held bool
		n.Do(func() { held = holds() })
		if held {
			return
		}
		if time.Now().After(giveUp) {
			n.t.Fatal("gave up waiting for", what)
		}
	}
}

func (n *testNode) dial(uri string) (e *Endpoint) {
	n.Do(func() { e = EndpointOf(n.Dial(uri)) })
	return e
}

func (n *testNode) drops(reason fw.Drop) uint64 {
	counters := n.engine.Counters()
	for drop, count := range counters.Drops() {
		if drop == reason {
			return count
		}
	}
	return 0
}

func hello(tag uint64) ndn.Frame {
	return ndn.Frame{Payload: (&ndn.Interest{Name: ndn.MustParseName("/hello")}).Append(nil), Tag: tag}
}

// greet sends Interests on a face until one has reached the other node.
func (n *testNode) greet(e *Endpoint, other *testNode, tag uint64) {
	n.t.Helper()
	other.await("an Interest", func() bool {
		n.Do(func() { e.Face.Send(hello(tag)) })
		return slices.Contains(other.tags, tag)
	})
}

func TestTwoNodesThatDialAtOnceEndWithOneLink(t *testing.T) {
	for range 20 {
		d := directoryOf(t, "a", "b")
		a, b := startNode(t, d, "a", "a"), startNode(t, d, "b", "b")
		toB, toA := a.dial(d.Nodes[1].Address), b.dial(d.Nodes[0].Address)
		a.greet(toB, b, 1)
		b.greet(toA, a, 2)
		ends := func(e *Endpoint) []string {
			if e.nodeLink.current == nil || len(e.nodeLink.reading) != 1 {
				return nil
			}
			conn := e.nodeLink.current.stream.conn
			return slices.Sorted(slices.Values([]string{conn.LocalAddr().String(), conn.RemoteAddr().String()}))
		}
		a.await("one connection", func() (same bool) {
			b.Do(func() { same = ends(toA) != nil && slices.Equal(ends(toA), ends(toB)) && len(b.Endpoints()) == 1 })
			return same && len(a.Endpoints()) == 1 && toB.Node() == "b"
		})
	}
}

func TestALinkComesBackOnTheSameFace(t *testing.T) {
	d := directoryOf(t, "a", "b")
	a, b := startNode(t, d, "a", "a"), startNode(t, d, "b", "b")
	toB := a.dial(d.Nodes[1].Address)
	a.greet(toB, b, 1)
	b.Close()
	a.await("the link to go down", func() bool { return !toB.Up() && toB.Face.LossAt > 0 })
	a.greet(toB, startNode(t, d, "b", "b"), 2)
}

func TestOnlyTheDirectorysKeysGetALink(t *testing.T) {
	d := directoryOf(t, "a", "b")
	b := startNode(t, d, "b", "b")
	target := d.Nodes[1].Address[len("tls://"):]
	anyKey := func(ed25519.PublicKey) error { return nil }
	withKey := func(name, protocol string) *tls.Config {
		return nodetls.Config(func() ed25519.PrivateKey { return keyOf(name) }, anyKey, protocol)
	}
	oldTLS := withKey("a", linkProtocol)
	oldTLS.MinVersion, oldTLS.MaxVersion = tls.VersionTLS12, tls.VersionTLS12
	attempts := map[string]*tls.Config{
		"a stranger's key": withKey("x", linkProtocol), "the node's own key": withKey("b", linkProtocol),
		"another protocol": withKey("a", "h2"), "TLS 1.2": oldTLS, "no TLS": nil,
		"no key": {InsecureSkipVerify: true, NextProtos: []string{linkProtocol}},
	}
	for name, config := range attempts {
		conn, err := net.Dial("tcp", target)
		if err != nil {
			t.Fatal(err)
		}
		if config != nil {
			conn = tls.Client(conn, config)
		}
		frame := hello(1)
		_, _ = conn.Write(frame.Append(nil))
		if reply, _ := io.ReadAll(conn); bytes.Contains(reply, []byte(welcome)) {
			t.Errorf("%s was welcomed", name)
		}
		_ = conn.Close()
	}
	b.await("the refusals to be counted", func() bool { return b.drops(fw.DropNotAllowed) == uint64(len(attempts)) })
	b.Do(func() {
		if len(b.tags) > 0 || len(b.Endpoints()) > 0 {
			t.Errorf("%d Interests came in, on %d faces", len(b.tags), len(b.Endpoints()))
		}
	})
}

func TestANodeAtAnothersAddressIsNotTakenForIt(t *testing.T) {
	d := directoryOf(t, "a", "b", "c")
	a := startNode(t, d, "a", "a")
	impostor := startNode(t, d, "c", "c")
	impostor.listen(d.Nodes[1].Address)
	toB := a.dial(d.Nodes[1].Address)
	a.Do(func() { toB.Face.Send(hello(1)) })
	impostor.await("two attempts", func() bool { return impostor.drops(fw.DropNotAllowed) >= 2 })
	impostor.Do(func() {
		if len(impostor.tags) > 0 {
			t.Error("it got the packet")
		}
	})
}

func TestTheNextKeyIsAcceptedAndADroppedKeyIsCutOff(t *testing.T) {
	d := directoryOf(t, "a", "b")
	d.Nodes[0].NextKey = publicKeyOf("n")
	a, b := startNode(t, d, "a", "n"), startNode(t, d, "b", "b")
	toB := a.dial(d.Nodes[1].Address)
	a.greet(toB, b, 1)

	b.Do(func() {
		b.SetIdentity(Identity{Name: "b", Key: keyOf("b"), Directory: &directory.Directory{Nodes: d.Nodes[1:]}})
	})
	b.await("a refusal", func() bool {
		a.Do(func() { toB.Face.Send(hello(2)) })
		return b.drops(fw.DropNotAllowed) > 0
	})
	b.Do(func() {
		if slices.Contains(b.tags, 2) {
			t.Error("a packet came in after the node was removed")
		}
	})
}

func TestOnlyAProvedNodesTagsCount(t *testing.T) {
	d := directoryOf(t, "a", "b")
	a, b := startNode(t, d, "a", "a"), startNode(t, d, "b", "b")
	hostPort := d.Nodes[1].Address[len("tls://"):]
	for i, scheme := range []string{"tcp://", "udp://"} {
		b.listen(scheme + hostPort) // TCP shares the port with TLS.
		plain := a.dial(scheme + hostPort)
		a.Do(func() { plain.Face.Send(hello(3)) })
		b.await("the plain Interest", func() bool { return len(b.tags) > i })
	}
	a.greet(a.dial(d.Nodes[1].Address), b, 4)
	b.Do(func() {
		if !slices.Equal(b.tags[:3], []uint64{0, 0, 4}) {
			t.Errorf("the tags are %v", b.tags)
		}
	})
}

// The receiver is held up, so the sender's queue fills. The heartbeat is sent last.
func TestAHeartbeatOvertakesBulkData(t *testing.T) {
	d := directoryOf(t, "a", "b")
	a, b := startNode(t, d, "a", "a"), startNode(t, d, "b", "b")
	toB := a.dial(d.Nodes[1].Address)
	a.greet(toB, b, 1)
	const packets = 700
	bulk, bulkBeforeHeartbeat := 0, -1
	b.Do(func() {
		b.engine.Handle(ndn.MustParseName("/film"), func(*fw.Face, *ndn.Frame, *ndn.Interest, *ndn.Data) { bulk++ })
		b.engine.Handle(ndn.MustParseName("/localhop"), func(*fw.Face, *ndn.Frame, *ndn.Interest, *ndn.Data) { bulkBeforeHeartbeat = bulk })
		a.Do(func() {
			_ = toB.tcp.conn.SetWriteBuffer(64 << 10) // Loopback's own buffer would take most of it.
			for i := range packets {
				data := ndn.Data{Name: ndn.MustParseName(fmt.Sprint("/film/seg=", i)), Content: make([]byte, 8000)}
				toB.Face.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{})})
			}
		})
		a.Do(func() {
			toB.Face.Send(ndn.Frame{Payload: (&ndn.Interest{Name: ndn.MustParseName("/localhop/beat")}).Append(nil)})
		})
	})
	b.await("everything", func() bool { return bulk == packets && bulkBeforeHeartbeat >= 0 })
	if bulkBeforeHeartbeat > packets/2 {
		t.Errorf("it came after %d of %d packets", bulkBeforeHeartbeat, packets)
	}
}
