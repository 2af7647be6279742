// Package demo runs a whole iCDN in one process, on real loopback sockets.
package demo

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

const (
	prefix    = "\x08\x04demo"
	host      = "127.0.0.1"
	cacheSize = 128 << 20
	epoch     = 2 * time.Second
	// patience bounds each wait for the network to reach a state.
	patience = 15 * time.Second
)

var sites = []directory.Node{
	{Name: "sea", Partitions: []string{"west"}, Location: []float64{47.6, -122.3}},
	{Name: "snv", Partitions: []string{"west"}, Location: []float64{37.4, -122.0}},
	{Name: "lax", Partitions: []string{"west"}, Location: []float64{34.1, -118.2}},
	{Name: "den", Partitions: []string{"west"}, Location: []float64{39.7, -105.0}},
	{Name: "chi", Partitions: []string{"east"}, Location: []float64{41.9, -87.7}},
	{Name: "nyc", Partitions: []string{"east"}, Location: []float64{40.7, -74.0}},
	{Name: "atl", Partitions: []string{"east"}, Location: []float64{33.7, -84.4}},
}

// Network is two partitions of nodes, and an origin with a producer.
type Network struct {
	scratch  string
	folder   string
	website  *url.URL // set in place of folder
	files    []string // those that the tour fetches, relative to folder
	nodes    map[string]*daemon.Daemon
	producer *client.Producer
	cleanUps []func()
}

// Start brings the network up, serving a folder, the web site at a URL or, if both are empty, generated samples.
func Start(ctx context.Context, folder, website string, plugins core.Plugins, log *slog.Logger) (*Network, error) {
	n := &Network{folder: folder, nodes: map[string]*daemon.Daemon{}}
	if website != "" {
		var err error
		if n.website, err = url.Parse(website); err != nil || n.website.Host == "" || folder != "" {
			return nil, errors.New("--origin wants a URL such as http://127.0.0.1:8080, and no folder beside it")
		}
	}
	if err := n.start(ctx, plugins, log); err != nil {
		n.Close()
		return nil, err
	}
	return n, nil
}

// Close stops everything and removes the temporary files.
func (n *Network) Close() {
	for _, cleanUp := range slices.Backward(n.cleanUps) {
		cleanUp()
	}
}

// Edge returns a node for the user to try.
func (n *Network) Edge() *daemon.Daemon { return n.nodes[sites[0].Name] }

func (n *Network) start(ctx context.Context, plugins core.Plugins, log *slog.Logger) (err error) {
	if n.scratch, err = os.MkdirTemp("", "icdn-"); err != nil {
		return err
	}
	n.cleanUps = append(n.cleanUps, func() { _ = os.RemoveAll(n.scratch) })
	origin := directory.Origin{Prefix: ndn.Name(prefix), Host: host}
	if n.website != nil {
		origin.HTTP = n.website.Scheme + "://" + n.website.Host
	} else if err := n.startOrigin(ctx, &origin, plugins, log); err != nil {
		return err
	}
	network, keys, err := n.newDirectory(origin)
	for i := 0; i < len(sites) && err == nil; i++ {
		settings := &config.Config{Directory: network, Key: keys[i], Cache: config.Cache{Size: cacheSize}, HTTP: host + ":0", AccessLog: "off"}
		err = n.run(sites[i].Name, settings, plugins, log)
	}
	if err != nil {
		return err
	}
	return waitUntil(ctx, "the nodes to find each other", n.allAlive)
}

func (n *Network) run(name string, settings *config.Config, plugins core.Plugins, log *slog.Logger) error {
	settings.Name, settings.Admin = name, host+":0"
	settings.Listen = append(settings.Listen, "unix://"+filepath.Join(n.scratch, name+".sock"))
	node, err := daemon.Start(settings, plugins, log.With("node", name))
	if err == nil {
		n.nodes[name], n.cleanUps = node, append(n.cleanUps, node.Close)
	}
	return err
}

func (n *Network) startOrigin(ctx context.Context, origin *directory.Origin, plugins core.Plugins, log *slog.Logger) error {
	if err := n.chooseFiles(); err != nil {
		return err
	}
	if err := n.run("origin", &config.Config{Listen: []string{"udp://127.0.0.1:0"}}, plugins, log); err != nil {
		return err
	}
	origin.Addresses, origin.Immutable = n.nodes["origin"].Channels()[:1], true
	return n.startProducer(ctx)
}

func (n *Network) newDirectory(origin directory.Origin) (network *directory.Directory, keys []ed25519.PrivateKey, err error) {
	network = &directory.Directory{Epoch: epoch, Heartbeat: time.Second / 2, Nodes: slices.Clone(sites), Origins: []directory.Origin{origin}}
	for i := range sites {
		port, release, err := address.ReservePort()
		if err != nil {
			return nil, nil, err
		}
		n.cleanUps = append(n.cleanUps, release)
		_, key, _ := ed25519.GenerateKey(nil) // never fails
		network.Nodes[i].Address, network.Nodes[i].PublicKey = fmt.Sprintf("udp://127.0.0.1:%d", port), keyfile.Public(key)
		keys = append(keys, key)
	}
	return network, keys, network.Check()
}

func (n *Network) startProducer(ctx context.Context) (err error) {
	if n.producer, err = client.NewProducer(ndn.Name(prefix), n.folder, nil); err != nil {
		return err
	}
	n.cleanUps = append(n.cleanUps, n.producer.Close)
	ctx, stop := context.WithCancel(ctx)
	n.cleanUps = append(n.cleanUps, stop)
	conn, err := client.Dial(ctx, n.nodes["origin"].ClientTransport())
	if err != nil {
		return err
	}
	if err := conn.Register(ndn.Name(prefix)); err != nil {
		return err
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		_ = n.producer.Serve(conn) // it ends with the context
	}()
	n.cleanUps = append(n.cleanUps, func() { stop(); <-done })
	return nil
}

func (n *Network) allAlive() bool {
	for _, node := range n.nodes {
		if slices.ContainsFunc(node.Status().Peers, func(peer core.PeerStatus) bool { return !peer.Alive }) {
			return false
		}
	}
	return true
}

func waitUntil(ctx context.Context, what string, done func() bool) error {
	for giveUp := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if ctx.Err() != nil {
			return ctx.Err()
		} else if time.Now().After(giveUp) {
			return fmt.Errorf("waited %v for %s", patience, what)
		}
	}
	return nil
}
