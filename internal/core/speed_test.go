package core_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
)

// pump drives one node without sockets, and allocates nothing itself. Names are
// /<4-byte prefix>/film/<4-byte segment>.
type pump struct {
	engine             *fw.Engine
	consumer, producer *fw.Face
	toConsumer         encodedLink
	toProducer         encodedLink
	interest, data     []byte
	frame              ndn.Frame
	asked              ndn.Interest
	now                time.Duration
}

type encodedLink struct {
	encoder link.Encoder
	batch   link.Batch
}

func (l *encodedLink) Send(frame *ndn.Frame) { l.encoder.Encode(&l.batch, frame) }

const (
	prefixAt, segmentAt = 2, 14 // in a name
	firstSegment        = 1 << 24
)

func pumpName(prefix uint32) ndn.Name {
	return ndn.Name(ndn.NewComponent(ndn.TypeGeneric, binary.BigEndian.AppendUint32(nil, prefix)))
}

func newPump(tb testing.TB, cdn bool, cachePackets int) *pump {
	name := pumpName(0).Append(ndn.Generic("film"), ndn.NumberComponent(ndn.TypeSegment, firstSegment))
	data := ndn.Data{Name: name, Freshness: time.Hour, Content: make([]byte, 1000)}
	p := &pump{interest: (&ndn.Interest{Name: name, Lifetime: time.Hour}).Append(nil), data: data.Append(nil, ndn.Signer{})}
	options := core.Options{
		Name: "n", Key: keyFor(0), Plugins: core.Builtins(), Cache: fw.CacheConfig{Bytes: 1 << 40, Packets: cachePackets},
		Limits: fw.Limits{Pending: 1 << 21, PendingPerFace: 1 << 21},
	}
	if cdn {
		options.Directory = &directory.Directory{
			Nodes: []directory.Node{{Name: "n", Address: "udp://n", PublicKey: keyfile.Public(keyFor(0))}},
			Origins: []directory.Origin{
				{Prefix: pumpName(0), Addresses: []string{"udp://origin:1"}},
				// Another origin's key makes the node look up each packet's origin.
				{Prefix: ndn.MustParseName("/keyed"), Addresses: []string{"udp://origin:1"}, PublicKeys: []directory.OriginKey{shopKey.listed()}},
			},
		}
		if err := options.Directory.Check(); err != nil {
			tb.Fatal(err)
		}
	}
	node, err := core.New(options)
	if err != nil {
		tb.Fatal(err)
	}
	p.engine = node.Engine
	p.consumer, p.producer = p.engine.AddFace(&p.toConsumer, true), p.engine.AddFace(&p.toProducer, false)
	if err := node.Start(fixedFaces{"udp://origin:1": p.producer}); err != nil {
		tb.Fatal(err)
	}
	if !cdn {
		_ = p.engine.AddRoute(nil, p.producer, 0)
	}
	return p
}

func (p *pump) ask(prefix, segment uint32) {
	name := p.interest[4:]
	binary.BigEndian.PutUint32(name[prefixAt:], prefix)
	binary.BigEndian.PutUint32(name[segmentAt:], firstSegment+segment)
	p.now += time.Microsecond
	p.engine.Advance(p.now)
	p.frame = ndn.Frame{Payload: p.interest}
	p.engine.Receive(p.consumer, &p.frame)
}

// exchange asks for a segment and answers whatever reaches the producer. It reports whether the consumer got Data.
func (p *pump) exchange(prefix, segment uint32) bool {
	p.toConsumer.batch.Reset()
	p.toProducer.batch.Reset()
	p.ask(prefix, segment)
	for i := 0; i < len(p.toProducer.batch.Ends); i++ {
		_ = p.asked.Decode(p.toProducer.batch.Frame(i))
		copy(p.data[6:], p.asked.Name)
		p.frame = ndn.Frame{Payload: p.data}
		p.engine.Receive(p.producer, &p.frame)
	}
	return len(p.toConsumer.batch.Bytes) == len(p.data)
}

func TestSteadyStateAllocatesNothing(t *testing.T) {
	for _, cdn := range []bool{false, true} {
		p, segment := newPump(t, cdn, 1000), uint32(0)
		run := func() {
			for range 5000 {
				segment++
				if missed, hit := p.exchange(0, segment), p.exchange(0, segment); !missed || !hit {
					t.Fatal("no Data")
				}
			}
		}
		for range 20 {
			run() // until the tables have their size
		}
		if allocations := testing.AllocsPerRun(3, run); allocations != 0 {
			t.Errorf("CDN %v: %v allocations in 5,000 misses and 5,000 hits", cdn, allocations)
		}
	}
}

func BenchmarkExchange(b *testing.B) {
	for _, kind := range []string{"best-route", "c-strategy"} {
		for _, names := range []uint32{4000, 1 << 30} {
			b.Run(fmt.Sprintf("%s/hit=%v", kind, names == 4000), func(b *testing.B) {
				p := newPump(b, kind == "c-strategy", 65536)
				for segment := uint32(0); b.Loop(); segment++ {
					p.exchange(0, segment%names)
				}
			})
		}
	}
}

// BenchmarkTableSize shows the cost of a packet with a large table that it touches at random.
func BenchmarkTableSize(b *testing.B) {
	for _, table := range []string{"store", "PIT", "FIB"} {
		for _, entries := range []uint32{10_000, 100_000, 1_000_000} {
			b.Run(fmt.Sprint(table, "/", entries), func(b *testing.B) {
				p, segment := newPump(b, false, 1000), entries
				next := func() { segment++; p.exchange(rand.Uint32N(entries), segment) }
				if table == "store" {
					p.engine.SetCache(fw.CacheConfig{Bytes: 1 << 40, Packets: int(entries)})
					next = func() { p.exchange(0, rand.Uint32N(2*entries)) } // half hits, half misses that evict
				}
				for i := range entries {
					switch p.toProducer.batch.Reset(); table {
					case "store":
						next()
						next()
					case "PIT":
						p.ask(0, i)
					case "FIB":
						_ = p.engine.AddRoute(pumpName(i), p.producer, 0)
					}
				}
				for b.Loop() {
					next()
				}
			})
		}
	}
}
