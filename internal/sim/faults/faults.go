// Package faults searches for failures: each seed makes a small CDN in virtual time, abuses it, and
// checks what must always hold. docs/testbed.md lists the faults and the checks.
package faults

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

// Failure is a broken check.
type Failure struct {
	Strategy string
	Seed     uint64
	Problem  string
	// Story is what was done to the network, in order.
	Story []string
}

// Search tries each strategy with each seed, several at a time. It calls progress with the share done.
func Search(ctx context.Context, plugins core.Plugins, strategies []core.Choice, first, seeds uint64, progress func(float64)) ([]Failure, error) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(runtime.GOMAXPROCS(0))
	found := make([]Failure, int(seeds)*len(strategies))
	var done atomic.Int64
	for i := range found {
		group.Go(func() (err error) {
			if err = ctx.Err(); err == nil {
				found[i], err = try(plugins, strategies[i%len(strategies)], first+uint64(i/len(strategies)))
				progress(float64(done.Add(1)) / float64(len(found)))
			}
			return err
		})
	}
	err := group.Wait()
	return slices.DeleteFunc(found, func(f Failure) bool { return f.Problem == "" }), err
}

const (
	// stormTime is less than a consumer's patience, so a passing fault is no excuse for a failed download.
	stormTime = 8 * time.Second
	// downloadTime is allowed after the storm.
	downloadTime = time.Minute
	settleTime   = 10 * time.Second
	epoch        = 2 * time.Second
	hopLimit     = 255
)

// trial is one seed's network: nodes and origins round a hub.
type trial struct {
	*simnet.Network
	Failure
	rand      *rand.Rand
	directory *directory.Directory // the latest
	nodes     []*simnet.Forwarder
	origins   []*simnet.Producer
	hosts     []*simnet.Host // of both
	wires     map[*simnet.Host][2]*simnet.Wire
	cuts      map[[2]*simnet.Host]int
	downloads []download
	// busy counts the Interests for contents that nodes have sent.
	busy int
}

type download struct {
	*simnet.Download
	at *simnet.Forwarder
}

func try(plugins core.Plugins, strategy core.Choice, seed uint64) (Failure, error) {
	t := &trial{
		Network: simnet.New(seed), Failure: Failure{Strategy: strategy.String(), Seed: seed}, rand: rand.New(rand.NewPCG(seed, 3)),
		wires: map[*simnet.Host][2]*simnet.Wire{}, cuts: map[[2]*simnet.Host]int{},
	}
	if err := t.build(core.Options{Plugins: plugins, Strategies: map[string]core.Choice{"/": strategy}}); err != nil {
		return Failure{}, err
	}
	t.Run(time.Second)
	heal := t.storm()
	t.watch(stormTime, func() bool { return false })
	t.checkDownloads()
	t.note("everything heals")
	heal()
	t.watch(settleTime, func() bool { return false })
	t.checkDownloads()
	t.watch(settleTime, func() bool { return false })
	t.checkAtRest()
	return t.Failure, nil
}

func (t *trial) note(format string, args ...any) {
	t.Story = append(t.Story, fmt.Sprintf("%.3fs ", t.Now().Seconds())+fmt.Sprintf(format, args...))
}

func (t *trial) within(limit time.Duration) time.Duration {
	return time.Duration(t.rand.Int64N(int64(limit)))
}

func pick[T any](t *trial, from []T) T { return from[t.rand.IntN(len(from))] }

func (t *trial) attach(name string, hub *simnet.Site) *simnet.Host {
	host := t.AddHost("udp://"+name+":6363", t.AddSite())
	t.wires[host] = t.Connect(host.Site, hub, simnet.LinkSpec{Delay: t.within(30 * time.Millisecond), Bandwidth: 1e8, Queue: 500})
	host.Tap = func(to *simnet.Host, frame []byte) bool {
		t.checkHops(frame)
		return t.cuts[[2]*simnet.Host{host, to}] == 0
	}
	t.hosts = append(t.hosts, host)
	return host
}

func (t *trial) build(options core.Options) error {
	hub, origin := t.AddSite(), directory.Origin{Prefix: ndn.MustParseName("/video")}
	d := &directory.Directory{Epoch: epoch, Heartbeat: epoch / 4, RPs: 1 + t.rand.IntN(2), Spread: dht.Spread{After: 32, Run: 8}}
	for i := range 2 + t.rand.IntN(6) {
		options.Name, options.Directory = fmt.Sprint("n", i), d
		options.Key = ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, ed25519.SeedSize))
		options.Cache.Bytes = pick(t, []int64{0, 20_000, 100_000, 1_000_000})
		t.nodes = append(t.nodes, simnet.NewForwarder(t.attach(options.Name, hub), options))
		d.Nodes = append(d.Nodes, directory.Node{Name: options.Name, Address: t.nodes[i].Address, PublicKey: keyfile.Public(options.Key), Partitions: t.partitions()})
		for range min(i, 2) {
			d.Underlay.Links = append(d.Underlay.Links, directory.Link{From: options.Name, To: d.Nodes[t.rand.IntN(i)].Name, Cost: float64(1 + t.rand.IntN(5))})
		}
	}
	for i := range 1 + t.rand.IntN(2) {
		producer := &simnet.Producer{Host: t.attach(fmt.Sprint("origin", i), hub), Size: 200, Freshness: pick(t, []time.Duration{time.Second, time.Hour})}
		producer.Segments = func(ndn.Name) uint64 { return maxSegments }
		producer.Start()
		t.origins, origin.Addresses = append(t.origins, producer), append(origin.Addresses, producer.Address)
	}
	d.Origins, d.Underlay.Sites, t.directory = []directory.Origin{origin}, []directory.Site{{Name: "n0", Origins: origin.Addresses}}, d
	t.note("%d nodes and %d origins", len(t.nodes), len(t.origins))
	err := d.Check()
	for i := 0; i < len(t.nodes) && err == nil; i++ {
		err = t.nodes[i].Start()
	}
	return err
}

func (t *trial) partitions() []string {
	return pick(t, [][]string{{"a"}, {"a"}, {"a"}, {"b"}, {"a", "b"}})
}

const maxSegments = 100

func (t *trial) startDownload(at *simnet.Forwarder) {
	d := download{&simnet.Download{
		Name: ndn.MustParseName(fmt.Sprintf("/video/%d/v=1", int(t.rand.ExpFloat64()*2))), Count: 1 + t.rand.Uint64N(maxSegments),
		Window: 1 + t.rand.IntN(16), Pace: t.within(20 * time.Millisecond), HopLimit: hopLimit,
	}, at}
	t.downloads = append(t.downloads, d)
	d.Start(t.AddHost(fmt.Sprint("consumer", len(t.downloads)), at.Site), at.Host)
}
