package mesh

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/ndn"
)

// testEnd is a mesh without its HTTP server, with one face whose packets the test carries.
type testEnd struct {
	*Mesh
	face *fw.Face
	sent chan []byte
}

func (e *testEnd) Send(frame *ndn.Frame) {
	select {
	case e.sent <- bytes.Clone(frame.Payload):
	default:
	}
}

func newTestEnd(t *testing.T) *testEnd {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	d := &directory.Directory{Nodes: []directory.Node{{Name: "n", Address: "udp://n", PublicKey: []byte(key.Public().(ed25519.PublicKey))}}}
	if err := d.Check(); err != nil {
		t.Fatal(err)
	}
	node, err := core.New(core.Options{Name: "n", Key: key, Directory: d, Plugins: core.Builtins(), Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	hub := face.NewHub(node.Engine, face.Options{})
	e := &testEnd{sent: make(chan []byte, 2*maxPieces)}
	hub.Do(func() {
		err = node.Start(hub)
		host := &inproc.Node{Hub: hub, Engine: node.Engine, View: node.View}
		e.Mesh = &Mesh{node: host, streams: map[streamKey]*stream{}, accepted: make(chan net.Conn, acceptQueue)}
		e.face = node.Engine.AddFace(e, false)
		node.Engine.Handle(ndn.Name(streamPrefix), e.onPacket)
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		hub.Do(func() {
			for _, s := range e.streams {
				s.close()
				_ = s.pipe.Close()
			}
		})
		e.workers.Wait()
		hub.Close()
	})
	return e
}

// connect returns a stream's two ends. Each packet goes through alter, which may return nil to drop it.
func connect(t *testing.T, alter func(packet []byte) []byte) (near, far net.Conn, farEnd *testEnd) {
	a, b := newTestEnd(t), newTestEnd(t)
	var carriers sync.WaitGroup
	t.Cleanup(carriers.Wait)
	var altering sync.Mutex
	carry := func(from, to *testEnd) {
		for {
			select {
			case <-t.Context().Done():
				return
			case packet := <-from.sent:
				altering.Lock()
				packet = alter(packet)
				altering.Unlock()
				to.node.Do(func() { to.node.Engine.Receive(to.face, &ndn.Frame{Payload: packet}) })
			}
		}
	}
	carriers.Go(func() { carry(a, b) })
	carriers.Go(func() { carry(b, a) })
	a.node.Do(func() { near = a.newStream(streamKey{a.face, 7}, nil) })
	hello := []byte{22, 0, 0, 0, 0, 1}
	if _, err := near.Write(hello); err != nil {
		t.Fatal(err)
	}
	far = <-b.accepted
	if _, err := io.ReadFull(far, hello); err != nil {
		t.Fatal(err)
	}
	markProved(near)
	return near, far, b
}

func randomBytes(size int) []byte {
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	return content
}

func sendAndClose(conn net.Conn, content []byte) {
	_, _ = conn.Write(content)
	_ = conn.Close()
}

func expectAll(t *testing.T, conn net.Conn, want []byte) {
	t.Helper()
	got, err := io.ReadAll(conn)
	if err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d of %d bytes: %v", len(got), len(want), err)
	}
}

func TestAStreamSurvivesLoss(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	near, far, _ := connect(t, func(packet []byte) []byte {
		if random.IntN(20) == 0 {
			return nil
		}
		return packet
	})
	markProved(far)
	content := randomBytes(4 << 20)
	go sendAndClose(near, content)
	expectAll(t, far, content)
}

func TestAReaderThatWaitsIsSentOnlyItsCredit(t *testing.T) {
	for proved, pieces := range map[bool]int{false: basePieces, true: maxPieces} {
		var refusals atomic.Int64
		near, far, farEnd := connect(t, func(packet []byte) []byte {
			var receipt ndn.Data
			if receipt.Decode(packet) == nil && receipt.Content[0] == busy {
				refusals.Add(1)
			}
			return packet
		})
		if proved {
			markProved(far)
		}
		content := randomBytes((pieces + 200) * pieceSize)
		go sendAndClose(near, content)
		for refusals.Load() == 0 { // This is the one piece that goes beyond the credit.
			time.Sleep(time.Millisecond)
		}
		if held := int(farEnd.heldBytes.Load() / pieceSize); held < pieces || held > pieces+1 {
			t.Errorf("proved %v: the receiver holds %d pieces, want %d", proved, held, pieces)
		}
		expectAll(t, far, content)
	}
}

// The first release's receipts have no FinalBlockId.
func TestAReceiverThatGivesNoCreditIsSentTheOldWindow(t *testing.T) {
	const heldPiece = 500 // It is lost twice.
	var losses, mostAhead atomic.Int64
	var holding atomic.Bool
	near, far, _ := connect(t, func(packet []byte) []byte {
		var receipt ndn.Data
		var piece ndn.Interest
		if piece.Decode(packet) == nil {
			label, _ := piece.Name[len(streamPrefix):].Cut()
			number := int64(binary.BigEndian.Uint64(label.Value()[8:]))
			if number == heldPiece && losses.Add(1) <= 2 {
				holding.Store(true)
				return nil
			}
			holding.Store(holding.Load() && number != heldPiece)
			if holding.Load() {
				mostAhead.Store(max(mostAhead.Load(), number-heldPiece))
			}
			return packet
		}
		_ = receipt.Decode(packet)
		return (&ndn.Data{Name: receipt.Name, Content: receipt.Content}).Append(nil, ndn.Signer{})
	})
	markProved(far)
	content := randomBytes(8 << 20)
	go sendAndClose(near, content)
	expectAll(t, far, content)
	if ahead := mostAhead.Load(); ahead >= basePieces {
		t.Errorf("it sent %d pieces beyond a missing one", ahead)
	}
}
