package core_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

// cdn is nodes n0, n1, ... and origins round a hub, in virtual time. Nodes are 10 ms from each other
// and 25 ms from the origins, one way. A content /video/<label>-<n> has n segments.
type cdn struct {
	*simnet.Network
	t         *testing.T
	directory *directory.Directory
	nodes     []*simnet.Forwarder
	origins   []*simnet.Producer
	links     map[*simnet.Host][2]*simnet.Wire
	consumers int
}

func keyFor(i int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(bytes.Repeat([]byte{byte(i)}, 32))
}

// newCDN builds the network, lets adjust change it, and starts it.
func newCDN(t *testing.T, nodes, origins int, adjust ...func(*cdn)) *cdn {
	c := &cdn{Network: simnet.New(1), t: t, links: map[*simnet.Host][2]*simnet.Wire{}}
	c.directory = &directory.Directory{Origins: []directory.Origin{{Prefix: ndn.MustParseName("/video")}}}
	hub := c.AddSite()
	attach := func(name string, delay time.Duration) *simnet.Host {
		host := c.AddHost("udp://"+name+":6363", c.AddSite())
		c.links[host] = c.Connect(host.Site, hub, simnet.LinkSpec{Delay: delay, Bandwidth: 1e9})
		return host
	}
	for i := range nodes {
		name := fmt.Sprint("n", i)
		options := core.Options{Name: name, Key: keyFor(i), Directory: c.directory, Cache: fw.CacheConfig{Bytes: 16 << 20}, Plugins: core.Builtins()}
		c.nodes = append(c.nodes, simnet.NewForwarder(attach(name, 5*time.Millisecond), options))
		c.directory.Nodes = append(c.directory.Nodes, directory.Node{Name: name, Address: c.nodes[i].Address, PublicKey: keyfile.Public(keyFor(i))})
	}
	for i := range origins {
		origin := &simnet.Producer{Host: attach(fmt.Sprint("origin", i), 20*time.Millisecond), Size: 1000, Freshness: time.Hour}
		origin.Segments = func(versioned ndn.Name) (n uint64) {
			_, count, _ := strings.Cut(versioned.String(), "-")
			_, _ = fmt.Sscan(strings.TrimSuffix(count, "/v=1"), &n)
			return n
		}
		c.origins, c.directory.Origins[0].Addresses = append(c.origins, origin), append(c.directory.Origins[0].Addresses, origin.Address)
	}
	for _, change := range adjust {
		change(c)
	}
	c.must(c.directory.Check())
	for _, origin := range c.origins {
		origin.Start()
	}
	for _, node := range c.nodes {
		c.must(node.Start())
	}
	c.Run(time.Second)
	t.Cleanup(func() {
		c.Run(10 * time.Second)
		for _, node := range c.nodes {
			if node.Node != nil && (node.Node.Engine.Counters().PITEntries > 0 || node.Node.Engine.Counters().PluginPanics > 0) {
				t.Errorf("%s has pending Interests left, or a plug-in panicked", node.Options.Name)
			}
		}
	})
	return c
}

func (c *cdn) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatal(err)
	}
}

func (c *cdn) setDelay(host *simnet.Host, delay, jitter time.Duration) {
	for _, wire := range c.links[host] {
		wire.Delay, wire.Jitter = delay, jitter
	}
}

// cut drops what the two hosts send each other.
func (c *cdn) cut(a, b *simnet.Host) {
	for _, pair := range [][2]*simnet.Host{{a, b}, {b, a}} {
		before := pair[0].Tap
		pair[0].Tap = func(to *simnet.Host, frame []byte) bool { return to != pair[1] && (before == nil || before(to, frame)) }
	}
}

func (c *cdn) locate(at *simnet.Forwarder, content string) (location core.Location) {
	at.Do(func() { location = at.Node.Locate(ndn.MustParseName(content)) })
	return location
}

// roles returns a content's RP and the other nodes.
func (c *cdn) roles(content string) (rp *simnet.Forwarder, others []*simnet.Forwarder) {
	name := c.locate(c.nodes[0], content).RPs[0]
	at := slices.IndexFunc(c.nodes, func(f *simnet.Forwarder) bool { return f.Options.Name == name })
	return c.nodes[at], slices.Delete(slices.Clone(c.nodes), at, at+1)
}

func (c *cdn) start(at *simnet.Forwarder, content string, d simnet.Download) *simnet.Download {
	d.Name, d.Window = ndn.MustParseName(content+"/v=1"), max(d.Window, 8)
	if d.Count == 0 {
		d.Count = c.origins[0].Segments(d.Name)
	}
	c.consumers++
	d.Start(c.AddHost(fmt.Sprint("consumer", c.consumers), at.Site), at.Host)
	return &d
}

func (c *cdn) finish(d *simnet.Download) *simnet.Download {
	c.t.Helper()
	if !c.RunUntil(10*time.Minute, func() bool { return d.Done }) || d.Err != nil {
		c.t.Fatalf("the download stopped after %d of %d segments: %v", d.Received, d.Count, d.Err)
	}
	return d
}

func (c *cdn) fetch(at *simnet.Forwarder, content string) *simnet.Download {
	c.t.Helper()
	return c.finish(c.start(at, content, simnet.Download{}))
}

func (c *cdn) originLoad() (total uint64) {
	for _, origin := range c.origins {
		total += origin.Interests
	}
	return total
}

func (c *cdn) probes() (total uint64) {
	for _, node := range c.nodes {
		total += node.Node.View.Stats().Probes
	}
	return total
}

// heat makes a content hot at a node and waits until the others know.
func (c *cdn) heat(at *simnet.Forwarder, content string) {
	for range 5 {
		c.fetch(at, content)
	}
	c.Run(c.directory.Epoch + 2*c.directory.Heartbeat)
}

func answers(node *simnet.Forwarder, source string) uint64 { return node.Node.Status().Answers[source] }

func unspread(c *cdn) { c.directory.Spread.After = 1 << 30 }
