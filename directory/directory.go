// Package directory describes an iCDN: its nodes, their partitions, and the origins.
package directory

import (
	"crypto/ed25519"
	"net/netip"
	"slices"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/support/textfile"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/ndn"
)

// Directory is the same on every node. It must not change once Check has passed.
type Directory struct {
	// Epoch is how often a node chooses its hot contents. The default is 10 s.
	Epoch time.Duration `yaml:"epoch,omitempty" json:"epoch,omitempty"`
	// Heartbeat is how often a node polls its neighbours. The default is a tenth of Epoch, at most 1 s.
	Heartbeat time.Duration `yaml:"heartbeat,omitempty" json:"heartbeat,omitempty"`
	// RPs is the number of rendezvous points that a content has in each partition. The default is 1.
	RPs int `yaml:"rps,omitempty" json:"rps,omitempty"`
	// Spread defaults to the first 128 segments at the RP, then runs of 32.
	Spread  dht.Spread `yaml:"spread,omitempty" json:"spread,omitempty"`
	Nodes   []Node     `yaml:"nodes" json:"nodes"`
	Origins []Origin   `yaml:"origins" json:"origins"`
	// Underlay describes the network beneath the nodes, for the routed strategy.
	Underlay Underlay `yaml:"underlay,omitempty" json:"underlay,omitzero"`

	// Remote, if set, has the origins in place of Origins.
	Remote Remote `yaml:"-" json:"-"`

	byPrefix    map[string]*Origin
	byHost      map[string]*Origin
	prefixSizes []int // the distinct lengths in bytes, longest first
}

// Node is one forwarder of the CDN.
type Node struct {
	Name string `yaml:"name" json:"name"`
	// Address is where other nodes reach it: udp:// or tcp://.
	Address   string    `yaml:"address" json:"address"`
	PublicKey PublicKey `yaml:"public_key" json:"public_key"`
	// NextKey is accepted beside PublicKey, so that the node can change keys without a gap.
	NextKey PublicKey `yaml:"next_key,omitempty" json:"next_key,omitempty"`
	// Partitions defaults to one named "default".
	Partitions []string `yaml:"partitions,flow,omitempty" json:"partitions,omitempty"`
	// Location is latitude and longitude, if known.
	Location []float64 `yaml:"location,flow,omitempty" json:"location,omitempty"`
	// Weight is the node's share of RP duty. If no node of a partition has one, the nodes are weighed
	// by their caches; otherwise a node without one has 1.
	Weight float64 `yaml:"weight,omitempty" json:"weight,omitempty"`
	// Gateway lists the addresses at which web clients reach the node. The default is the one that its `http` listens on.
	Gateway []netip.Addr `yaml:"gateway,flow,omitempty" json:"gateway,omitempty"`
	// Subnets are the clients that are near the node.
	Subnets []netip.Prefix `yaml:"subnets,flow,omitempty" json:"subnets,omitempty"`
}

// HasKey reports whether a key is one of the node's.
func (n *Node) HasKey(key ed25519.PublicKey) bool {
	return len(key) > 0 && (key.Equal(ed25519.PublicKey(n.PublicKey)) || key.Equal(ed25519.PublicKey(n.NextKey)))
}

// Signed reports whether the node made a signature.
func (n *Node) Signed(signature *ndn.Signature) bool {
	return signature.Verify(ed25519.PublicKey(n.PublicKey)) || signature.Verify(ed25519.PublicKey(n.NextKey))
}

// Origin says where the contents under a prefix come from.
type Origin struct {
	Prefix ndn.Name `yaml:"prefix" json:"prefix"`
	// Addresses are NDN forwarders, producers or nodes of the CDN that all serve the prefix.
	Addresses []string `yaml:"addresses,flow,omitempty" json:"addresses,omitempty"`
	// Immutable promises that a versioned segment never changes, so caches keep it although it is stale.
	Immutable bool `yaml:"immutable,omitempty" json:"immutable,omitempty"`
	// PublicKeys, if there are any, are the only ones whose Data is cached or delivered. Their
	// certificates are delivered too, whoever signed them.
	PublicKeys []OriginKey `yaml:"public_key,omitempty" json:"public_key,omitempty"`
	// Host is the name under which the HTTP gateways serve the prefix.
	Host string `yaml:"host,omitempty" json:"host,omitempty"`
	// HTTP is the base URL of a web server that is the origin, in place of Addresses.
	HTTP string `yaml:"http,omitempty" json:"http,omitempty"`
	// Egress lists the nodes that may contact that server. By default each object's RP does.
	Egress []string `yaml:"egress,flow,omitempty" json:"egress,omitempty"`
	// Aliases are further hosts for the same objects.
	Aliases []string `yaml:"aliases,flow,omitempty" json:"aliases,omitempty"`
	// Backups are base URLs that are tried in order when HTTP cannot be reached.
	Backups []string `yaml:"backups,flow,omitempty" json:"backups,omitempty"`
	// OriginHost is the Host and the TLS name that the web server is sent. The default is that of its URL.
	OriginHost string `yaml:"origin_host,omitempty" json:"origin_host,omitempty"`
	// Rules change how paths are cached. The first that matches applies.
	Rules []Rule `yaml:"rules,omitempty" json:"rules,omitempty"`
}

// Hosts returns Host and then the Aliases, or nothing if the origin has no host.
func (o *Origin) Hosts() []string {
	if o.Host == "" {
		return nil
	}
	return append([]string{o.Host}, o.Aliases...)
}

// HasHost reports whether a host name in lower case is Host or one of the Aliases.
func (o *Origin) HasHost(host string) bool {
	return host != "" && (host == o.Host || slices.Contains(o.Aliases, host))
}

// Load reads and checks a YAML file.
func Load(path string) (*Directory, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, err
	}
	d := &Directory{}
	source, err := yamlfile.Parse(path, raw, d)
	if err != nil {
		return nil, err
	}
	return d, d.check(source)
}

// Check fills in defaults, puts addresses in one form and reports every mistake. A Directory that
// did not come from Load needs it before use.
func (d *Directory) Check() error { return d.check(nil) }

// Node returns the node of that name, or nil.
func (d *Directory) Node(name string) *Node {
	if i := slices.IndexFunc(d.Nodes, func(n Node) bool { return n.Name == name }); i >= 0 {
		return &d.Nodes[i]
	}
	return nil
}
