// Package meshtest runs nodes that have a mesh and no other service, on loopback, and lets a test crash them.
package meshtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/sha256"
	"io"
	"log"
	"log/slog"
	"sync"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/face"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/internal/web/mesh"
)

// Network is a directory whose nodes can be started. Its fields may be changed until the first one is.
type Network struct {
	Directory   *directory.Directory
	Reliability face.Reliability

	t         *testing.T
	listening map[string]address.Address
}

// NewNetwork lists the named nodes in one partition, at free addresses with a scheme such as "udp".
func NewNetwork(t *testing.T, scheme string, names ...string) *Network {
	n := &Network{Directory: &directory.Directory{}, t: t, listening: map[string]address.Address{}}
	for _, name := range names {
		port, release, err := address.ReservePort()
		n.must(err)
		t.Cleanup(release)
		at := address.Address{Scheme: scheme, Host: "127.0.0.1", Port: uint16(port)}
		n.listening[name] = at
		public := keyOf(name).Public().(ed25519.PublicKey)
		n.Directory.Nodes = append(n.Directory.Nodes, directory.Node{Name: name, Address: at.String(), PublicKey: []byte(public)})
	}
	n.must(n.Directory.Check())
	return n
}

func (n *Network) must(err error) {
	n.t.Helper()
	if err != nil {
		n.t.Fatal(err)
	}
}

func keyOf(name string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

// Node is one run of a node.
type Node struct {
	*inproc.Node
	Mesh *mesh.Mesh
	// Crash stops the node without a word to the others. It is called when the test ends, too.
	Crash func()
}

// Start runs a node. It calls prepare, which may add routes, before the node takes its first packet.
func (n *Network) Start(name string, prepare func(*Node)) *Node {
	key := keyOf(name)
	options := core.Options{Name: name, Key: key, Directory: n.Directory, Plugins: core.Builtins(), Log: slog.New(slog.DiscardHandler)}
	_, _ = rand.Read(options.Seed[:]) // It never fails.
	forwarder, err := core.New(options)
	n.must(err)
	hub := face.NewHub(forwarder.Engine, face.Options{Reliability: n.Reliability, Log: options.Log})
	node := &Node{}
	node.Crash = sync.OnceFunc(func() {
		hub.Close()
		if node.Mesh != nil {
			node.Mesh.Close()
		}
	})
	n.t.Cleanup(node.Crash)
	listeners := hub.NewListeners()
	err = listeners.Open(n.listening[name])
	hub.Do(func() {
		hub.SetIdentity(face.Identity{Name: name, Key: key, Directory: n.Directory})
		listeners.Serve()
		if err == nil {
			err = forwarder.Start(hub)
		}
		if err != nil {
			return
		}
		node.Node = &inproc.Node{
			Hub: hub, Engine: forwarder.Engine, View: forwarder.View, Name: name, Log: options.Log, HTTPLog: log.New(io.Discard, "", 0),
			Directory: func() *directory.Directory { return n.Directory }, Key: func() ed25519.PrivateKey { return key },
		}
		node.Mesh = mesh.New(node.Node)
		prepare(node)
	})
	n.must(err)
	return node
}
