package partition

import (
	"crypto/ed25519"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

type oneFace struct{ face *fw.Face }

func (n oneFace) Dial(string) *fw.Face { return n.face }
func (oneFace) Hangup(*fw.Face)        {}

// The announcements are signed with the neighbour's key, so that they get past the check to the parser.
func FuzzAnnouncements(f *testing.F) {
	f.Add(tlv.Append(tlv.AppendNumber(nil, typeCacheBytes, 9), typeHotSet, tlv.Append(nil, typeName, ndn.MustParseName("/a/b"))), []byte("0123456789abcdef"))
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	d := &directory.Directory{Nodes: []directory.Node{
		{Name: "self", Address: "udp://self", PublicKey: make([]byte, ed25519.PublicKeySize)},
		{Name: "other", Address: "udp://other", PublicKey: directory.PublicKey(key.Public().(ed25519.PublicKey))},
	}}
	if err := d.Check(); err != nil {
		f.Fatal(err)
	}
	f.Fuzz(func(t *testing.T, content, poll []byte) {
		b := fwtest.New(t, fw.Config{})
		neighbour := b.Neighbour()
		view, err := Join(b.Engine, Config{Name: "self", Key: key, Directory: d, Network: oneFace{neighbour.Face}})
		if err != nil {
			t.Fatal(err)
		}
		reply := ndn.Data{Name: neighbour.Take()[0].Interest.Name, Content: content}
		neighbour.Send(ndn.Frame{Payload: reply.Append(nil, ndn.Signer{Key: key})})
		neighbour.SendInterest(ndn.Interest{Name: ndn.Name(statePrefix).Append(ndn.NewComponent(ndn.TypeGeneric, poll))})
		if copies := b.Engine.Counters().FIBEntries; copies > maxHotContents || len(view.RPs(1)) != 1 {
			t.Fatalf("%d FIB entries, RPs %v", copies, view.RPs(1))
		}
		if b.Advance(d.Epoch); b.Engine.Counters().FIBEntries != 0 {
			t.Fatal("the announcement outlived its sender")
		}
	})
}
