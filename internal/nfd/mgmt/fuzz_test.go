package mgmt

import (
	"maps"
	"slices"
	"testing"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

type replies struct{ t *testing.T }

func (r replies) Send(frame *ndn.Frame) {
	if err := new(ndn.Data).Decode(frame.Payload); err != nil {
		r.t.Fatal(err)
	}
}

func FuzzCommands(f *testing.F) {
	// faces/create is left out, since it would connect to whatever address the fuzzer made up.
	paths := slices.DeleteFunc(slices.Concat(slices.Sorted(maps.Keys(commands)), slices.Sorted(maps.Keys(datasets)), []string{"rib/announce", "faces/events"}),
		func(path string) bool { return path == "faces/create" })
	parameters := nfdproto.Command("a", "b", nfdproto.Parameters{
		nfdproto.Name: ndn.MustParseName("/a"), nfdproto.Strategy: ndn.MustParseName("/localhost/nfd/strategy/asf/v=5/probing-interval~2000"),
		nfdproto.Cost: uint64(1), nfdproto.Flags: uint64(1), nfdproto.Mask: uint64(1), nfdproto.FaceID: uint64(256), nfdproto.URI: "udp4://127.0.0.1:1",
	}).Name
	announcement := (&ndn.Data{Name: ndn.MustParseName("/a/32=PA/v=1/seg=0"), ContentType: ndn.ContentAnnouncement, Content: []byte{109, 1, 9}}).Append(nil, ndn.Signer{})
	for i := range paths {
		f.Add(uint8(i), slices.Collect(parameters.Components())[4].Value(), announcement)
	}
	f.Fuzz(func(t *testing.T, which uint8, encoded, payload []byte) {
		nfdproto.DecodeResponse(encoded)
		_, _ = address.ParseRemote(string(encoded), "udp", "tcp", "unix")
		engine := fwtest.New(t, fw.Config{}).Engine
		hub := face.NewHub(engine, face.Options{})
		defer hub.Close()
		hub.Do(func() {
			Serve(engine, hub, core.Builtins(), "")
			app, path := engine.AddFace(replies{t}, true), paths[int(which)%len(paths)]
			interest := ndn.Interest{Name: ndn.MustParseName("/localhost/nfd/" + path)}
			if path != "rib/announce" {
				interest.Name = interest.Name.Append(ndn.NewComponent(ndn.TypeGeneric, encoded))
			}
			interest.SetParameters(payload)
			engine.Receive(app, &ndn.Frame{Payload: interest.Append(nil)})
			for _, listing := range slices.Sorted(maps.Keys(datasets)) {
				engine.Receive(app, &ndn.Frame{Payload: (&ndn.Interest{Name: ndn.MustParseName("/localhost/nfd/" + listing), CanBePrefix: true}).Append(nil)})
			}
			if engine.Counters().PluginPanics > 0 {
				t.Error("a strategy panicked")
			}
		})
	})
}
