package fw_test

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	_ "github.com/icdn-go/icdn/internal/support/seeded"
	"github.com/icdn-go/icdn/ndn"
)

func fill(consumer, producer *fwtest.Peer, data ndn.Data) {
	consumer.SendInterest(ndn.Interest{Name: data.Name, MustBeFresh: true})
	producer.SendData(data)
	consumer.Take()
	producer.Take()
}

func TestFreshness(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	fill(consumer, producer, ndn.Data{Name: name("/a/1"), Freshness: time.Second})
	fill(consumer, producer, ndn.Data{Name: name("/a/2"), Freshness: time.Minute})
	b.Advance(time.Second)
	consumer.SendInterest(ndn.Interest{Name: name("/a"), CanBePrefix: true})
	consumer.SendInterest(ndn.Interest{Name: name("/a"), CanBePrefix: true, MustBeFresh: true})
	consumer.SendInterest(ndn.Interest{Name: name("/a/1"), MustBeFresh: true})
	consumer.Expect("Data /a/1", "Data /a/2")
	producer.Expect("Interest /a/1")
}

func TestNoCacheAndSwitches(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	consumer.Ask("/a")
	producer.Send(ndn.Frame{Payload: (&ndn.Data{Name: name("/a")}).Append(nil, ndn.Signer{}), NoCache: true})
	fill(consumer, producer, ndn.Data{Name: name("/b")})
	b.Engine.SetCache(fw.CacheConfig{Bytes: 1 << 20, NoAdmit: true, NoServe: true})
	fill(consumer, producer, ndn.Data{Name: name("/c")})
	consumer.Ask("/b")
	if producer.Expect("Interest /b"); b.Engine.Counters().CachePackets != 1 {
		t.Errorf("%d packets are stored", b.Engine.Counters().CachePackets)
	}
}

// The store must behave as a map from names to packets, whatever the shape of the names.
func TestStoreAgainstAModel(t *testing.T) {
	anyName := rapid.Custom(func(t *rapid.T) string {
		deep := strings.Repeat("/d", rapid.SampledFrom([]int{0, 0, 30}).Draw(t, "depth"))
		return deep + strings.Join(rapid.SliceOfN(rapid.SampledFrom([]string{"/a", "/b"}), 1, 4).Draw(t, "path"), "")
	})
	rapid.Check(t, func(rt *rapid.T) {
		b, consumer, producer := line(t, fw.Config{})
		model := map[string][]byte{}
		under := func(prefix string) []string {
			return slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(uri string) bool { return !strings.HasPrefix(uri, prefix) })
		}
		rt.Repeat(map[string]func(*rapid.T){
			"insert": func(rt *rapid.T) {
				uri := anyName.Draw(rt, "name")
				model[uri] = bytes.Repeat([]byte(fmt.Sprint(len(model)%10)), rapid.IntRange(0, 8000).Draw(rt, "size"))
				fill(consumer, producer, ndn.Data{Name: name(uri), Content: model[uri]})
			},
			"erase": func(rt *rapid.T) {
				prefix := anyName.Draw(rt, "prefix")
				if erased, more := b.Engine.Erase(name(prefix), 1000); erased != len(under(prefix)) || more {
					rt.Fatalf("erased %d of %v", erased, under(prefix))
				}
				maps.DeleteFunc(model, func(uri string, _ []byte) bool { return strings.HasPrefix(uri, prefix) })
			},
			"find": func(rt *rapid.T) {
				prefix := anyName.Draw(rt, "prefix")
				consumer.SendInterest(ndn.Interest{Name: name(prefix), CanBePrefix: true})
				got, want := consumer.Take(), under(prefix)
				if len(got) != min(len(want), 1) || len(got) == 1 && (got[0].String() != "Data "+want[0] || !bytes.Equal(got[0].Data.Content, model[want[0]])) {
					rt.Fatalf("got %v, want the first of %v", got, want)
				}
				b.Advance(5 * time.Second)
			},
		})
		if b.Engine.Erase(nil, 1000); b.Engine.Counters().CacheBytes != 0 {
			rt.Fatalf("an empty store counts %d bytes", b.Engine.Counters().CacheBytes)
		}
	})
}

func TestTimersFireInOrderAndNeverEarly(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		b := fwtest.New(t, fw.Config{})
		delays := rapid.SliceOfN(rapid.Int64Range(0, int64(20*time.Second)), 1, 40).Draw(rt, "delays")
		fired := 0
		for i, delay := range delays {
			timer := b.Engine.NewTimer(func() {
				if fired++; i%3 == 2 || b.Engine.Now() < time.Duration(delay) || b.Engine.Now() > time.Duration(delay)+time.Millisecond {
					rt.Fatalf("timer %d for %v fired at %v", i, time.Duration(delay), b.Engine.Now())
				}
			})
			timer.Reset(time.Second)
			if timer.Reset(time.Duration(delay)); i%3 == 2 {
				timer.Stop()
			}
		}
		b.Advance(21 * time.Second)
		if _, more := b.Engine.NextDeadline(); more || fired != len(delays)-len(delays)/3 {
			rt.Fatalf("%d of %d fired", fired, len(delays))
		}
	})
}

func TestTimersSurviveALongPause(t *testing.T) {
	b, fired := fwtest.New(t, fw.Config{}), 0
	for _, delay := range []time.Duration{time.Millisecond, time.Minute, 2 * time.Hour} {
		b.Engine.NewTimer(func() { fired++ }).Reset(delay)
	}
	if b.Engine.Advance(time.Hour); fired != 2 {
		t.Errorf("%d fired", fired)
	}
}
