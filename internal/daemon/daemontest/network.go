package daemontest

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/face"
)

// Plan describes a CDN with one web site, which it serves as Host.
type Plan struct {
	Nodes []Node
	// WebServer is the base URL of the site's web server.
	WebServer string
	// OriginKeys are further keys of the site's entry in the directory, each in one line of YAML, such as
	// "egress: [sea]".
	OriginKeys []string
}

// Node describes one node of a Plan. Every node has a gateway and an admin server.
type Node struct {
	Name string
	// Partition may be empty, for the default one.
	Partition string
	// Settings is further YAML for the node's config file.
	Settings string
}

// Network is a running Plan. Its methods are for the goroutine of the test that started it.
type Network struct {
	t       *testing.T
	members map[string]*member
}

type member struct {
	partition string
	settings  string
	// running is nil while the node is stopped.
	running *daemon.Daemon
}

// StartNetwork returns once the nodes of each partition have found each other. They stop when the test ends.
func StartNetwork(t *testing.T, plan Plan) *Network {
	t.Helper()
	n := &Network{t: t, members: map[string]*member{}}
	folder := t.TempDir()
	addresses := map[string]string{}
	var directory strings.Builder
	directory.WriteString("nodes:\n")
	for _, node := range plan.Nodes {
		public, err := keyfile.Generate(filepath.Join(folder, node.Name+".key"))
		Must(t, err)
		addresses[node.Name] = "udp://" + FreeAddress(t)
		fmt.Fprintf(&directory, "  - {name: %s, address: %q, public_key: %q, partitions: [%s]}\n",
			node.Name, addresses[node.Name], public, node.partition())
	}
	fmt.Fprintf(&directory, "origins:\n  - prefix: /web\n    host: %s\n    http: %q\n", Host, plan.WebServer)
	for _, key := range plan.OriginKeys {
		fmt.Fprintf(&directory, "    %s\n", key)
	}
	directoryPath := WriteFile(t, "network.yaml", directory.String())

	for _, node := range plan.Nodes {
		files := filepath.Join(folder, node.Name)
		settings := fmt.Sprintf("directory: %q\nkey: %q\naccess_log: %q\nlisten: %q\nhttp: %s\n%s",
			directoryPath, files+".key", files+".log", addresses[node.Name], FreeAddress(t), node.Settings)
		n.members[node.Name] = &member{partition: node.partition(), settings: settings}
	}
	t.Cleanup(func() {
		for _, node := range plan.Nodes {
			n.Stop(node.Name)
		}
	})
	for _, node := range plan.Nodes {
		m := n.members[node.Name]
		m.running = launch(t, m.settings)
	}
	n.awaitNeighbours()
	return n
}

func (node Node) partition() string { return cmp.Or(node.Partition, "default") }

func (n *Network) member(name string) *member {
	n.t.Helper()
	m := n.members[name]
	if m == nil {
		n.t.Fatalf("the plan has no node %q", name)
	}
	return m
}

// Node returns a running node. After a restart it is another Daemon, with the same gateway address.
func (n *Network) Node(name string) *daemon.Daemon {
	n.t.Helper()
	running := n.member(name).running
	if running == nil {
		n.t.Fatalf("the node %s is stopped", name)
	}
	return running
}

// Stop closes a node, which ends its streams to the others. It does nothing to a node that is stopped.
func (n *Network) Stop(name string) {
	n.t.Helper()
	m := n.member(name)
	if m.running != nil {
		m.running.Close()
		m.running = nil
	}
}

// Crash stops a node without a word to the others, which go on believing in their streams to it.
func (n *Network) Crash(name string) {
	n.t.Helper()
	n.Node(name).Inspect(func(node *core.Node) {
		for _, f := range node.Engine.Faces() {
			if endpoint := face.EndpointOf(f); endpoint != nil {
				endpoint.Close()
			}
		}
	})
	n.Stop(name)
}

// Restart stops a node if it is running, and starts it with an empty cache. It returns once the node and
// its neighbours have found each other.
func (n *Network) Restart(name string) {
	n.t.Helper()
	n.Stop(name)
	m := n.member(name)
	m.running = launch(n.t, m.settings)
	n.awaitNeighbours()
}

// Purge has one node purge a name or a URL, and ends the test unless every running node confirms.
func (n *Network) Purge(issuer, nameOrURL string) {
	n.t.Helper()
	node := n.Node(issuer)
	scope, err := node.Scope(n.t.Context(), nameOrURL)
	Must(n.t, err)
	report := node.Purge(n.t.Context(), scope)
	for name, m := range n.members {
		if m.running != nil && !slices.Contains(report.Confirmed, name) {
			n.t.Fatalf("the node %s did not confirm the purge of %s", name, nameOrURL)
		}
	}
}

func (n *Network) awaitNeighbours() {
	n.t.Helper()
	for name, m := range n.members {
		if m.running != nil {
			Eventually(n.t, name+" to find its neighbours", func() bool { return n.seesNeighbours(name) })
		}
	}
}

// seesNeighbours reports whether a node takes all the other running nodes of its partition to be alive.
func (n *Network) seesNeighbours(name string) bool {
	self := n.members[name]
	alive := map[string]bool{name: true}
	for _, peer := range self.running.Status().Peers {
		alive[peer.Name] = peer.Alive
	}
	for otherName, other := range n.members {
		if other.running != nil && other.partition == self.partition && !alive[otherName] {
			return false
		}
	}
	return true
}
