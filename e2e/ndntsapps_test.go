package e2e

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// control is the strategy that the CDN's are measured by. Its prefixes have static routes and no entry in
// the directory, so for them the nodes are a chain of plain forwarders. If a case fails under it too,
// suspect the case before the CDN.
const control = "best-route"

// appCase is one run of an application in js/apps, which makes the checks.
type appCase struct {
	Name        string   `json:"name"`
	Application string   `json:"application"`
	Prefix      string   `json:"prefix"`
	Group       string   `json:"group"`  // the sync prefix
	Origin      string   `json:"origin"` // the socket of the origin's forwarder
	Nodes       []string `json:"nodes"`  // the nodes' sockets
	Key         keyPair  `json:"key"`    // the producer's key
	KeyIsListed bool     `json:"keyIsListed"`
}

type keyPair struct {
	Private []byte `json:"pkcs8"`
	Public  []byte `json:"spki"`
}

// appNetwork gathers the configuration of three nodes and an origin's forwarder, on which every case has
// a prefix of its own.
type appNetwork struct {
	*cdn
	origin     *daemon
	key        keyPair
	origins    []string
	strategies map[*daemon][]string
	routes     map[*daemon][]string
	cases      []appCase
}

func TestNDNtsApplications(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	script := l.script("apps/run.js")
	n := planAppNetwork(l)
	for _, strategy := range append(slices.Sorted(maps.Keys(cdnStrategies)), control) {
		n.addSyncBetweenNodes(strategy)
		n.addSyncByMulticastToTheOrigin(strategy)
		n.addSyncThroughTheCDN(strategy)
		n.addSigningProducer(strategy, "certificate-request", "ndncert")
		n.addSigningProducer(strategy, "certificate-chain", "trust")
	}
	n.bootAll()

	cases, err := json.Marshal(n.cases)
	l.must(err)
	l.write("cases.json", "%s", cases)
	report, trace, err := l.try("", "node", script, "cases.json")
	if trace != "" {
		t.Log(trace)
	}
	l.must(err)
	var failures map[string]string
	l.must(json.Unmarshal([]byte(report), &failures))
	for _, c := range n.cases {
		t.Run(c.Name, func(t *testing.T) {
			failure, ran := failures[c.Name]
			if !ran {
				t.Fatal("the case did not run")
			}
			if failure != "" {
				t.Error(failure)
			}
		})
	}
}

// addSyncBetweenNodes multicasts sync Interests from node to node. Each member's node is the origin of
// that member's publications.
func (n *appNetwork) addSyncBetweenNodes(strategy string) {
	c := n.newCase(strategy, "sync-between-nodes", "svs")
	n.addOrigin(strategy, c.Prefix, n.origin, "")
	for i, d := range n.nodes {
		n.choose(d, c.Group, "multicast")
		n.route(d, c.Group, n.nodes...)
		n.addOrigin(strategy, c.member(i), d, "")
	}
}

// addSyncByMulticastToTheOrigin has each node multicast sync Interests to its member and to the origin's forwarder.
func (n *appNetwork) addSyncByMulticastToTheOrigin(strategy string) {
	c := n.newCase(strategy, "sync-by-multicast-to-the-origin", "svs")
	n.meetAtTheOrigin(strategy, c)
	for _, d := range n.nodes {
		n.choose(d, c.Group, "multicast")
		n.route(d, c.Group, n.origin)
	}
}

// addSyncThroughTheCDN leaves sync Interests to the strategy, on a prefix that is itself an origin's.
// That is enough with best-route, since each node has just one member.
func (n *appNetwork) addSyncThroughTheCDN(strategy string) {
	c := n.newCase(strategy, "sync-through-the-cdn", "svs")
	n.meetAtTheOrigin(strategy, c)
	n.addOrigin(strategy, c.Group, n.origin, "")
}

// meetAtTheOrigin has the origin's forwarder pass sync Interests to every node, and Interests for a
// member's publications to that member's node.
func (n *appNetwork) meetAtTheOrigin(strategy string, c appCase) {
	n.addOrigin(strategy, c.Prefix, n.origin, "")
	n.choose(n.origin, c.Group, "multicast")
	n.route(n.origin, c.Group, n.nodes...)
	for i, d := range n.nodes {
		n.route(n.origin, c.member(i), d)
	}
}

// addSigningProducer puts an application behind an origin that lists its key.
func (n *appNetwork) addSigningProducer(strategy, name, application string) {
	c := n.newCase(strategy, name, application)
	publicKey := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: n.key.Public})
	n.addOrigin(strategy, c.Prefix, n.origin, fmt.Sprintf(", public_key: %q", publicKey))
}

func planAppNetwork(l *lab) *appNetwork {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	l.must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	l.must(err)
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	l.must(err)
	return &appNetwork{
		cdn: l.planCDN(3, ""), origin: l.plan("origin"), key: keyPair{private, public},
		strategies: map[*daemon][]string{}, routes: map[*daemon][]string{},
	}
}

// newCase adds a case, and chooses the strategy for its prefix on every node.
func (n *appNetwork) newCase(strategy, name, application string) appCase {
	prefix := "/" + name + "/" + strategy
	c := appCase{
		Name: prefix[1:], Application: application, Prefix: prefix, Group: prefix + "/chat",
		Origin: n.path("origin.sock"), Key: n.key, KeyIsListed: strategy != control,
	}
	for _, d := range n.nodes {
		c.Nodes = append(c.Nodes, n.path(d.name+".sock"))
		n.choose(d, prefix, strategy+" "+cdnStrategies[strategy])
	}
	n.cases = append(n.cases, c)
	return c
}

// member returns the prefix of the publications of the member at a node.
func (c appCase) member(node int) string { return fmt.Sprint(c.Prefix, "/member", node) }

// addOrigin leads a prefix to a forwarder: by an entry in the directory, which ends with the further keys,
// or for the control by a route on every node.
func (n *appNetwork) addOrigin(strategy, prefix string, at *daemon, furtherKeys string) {
	if strategy != control {
		n.origins = append(n.origins, fmt.Sprintf("{prefix: %s, addresses: %q%s}", prefix, at.udp(), furtherKeys))
		return
	}
	for _, d := range n.nodes {
		n.route(d, prefix, at)
	}
}

func (n *appNetwork) choose(d *daemon, prefix, strategy string) {
	n.strategies[d] = append(n.strategies[d], prefix+": "+strategy)
}

// route gives a forwarder a static route to each of the next hops but itself.
func (n *appNetwork) route(d *daemon, prefix string, nextHops ...*daemon) {
	for _, next := range nextHops {
		if next != d {
			n.routes[d] = append(n.routes[d], fmt.Sprintf("{prefix: %s, face: %q}", prefix, next.udp()))
		}
	}
}

func (n *appNetwork) bootAll() {
	// With an underlay, routed and nearest-replica go through n1 and not straight to the origin.
	underlay := starAround("n1", n.origin.udp(), "n0", "n2")
	n.write("network.yaml", "%sorigins: [%s]\n%s", n.read("network.yaml"), strings.Join(n.origins, ", "), underlay)
	program, _ := n.programUnderTest()
	n.origin.configure(n.settings(n.origin)).bootProgram(program)
	for _, d := range n.nodes {
		d.configure("directory: network.yaml\n" + n.settings(d)).bootProgram(program)
	}
	n.awaitAgreement()
}

func (n *appNetwork) settings(d *daemon) string {
	return fmt.Sprintf("strategies: {%s}\nroutes: [%s]", strings.Join(n.strategies[d], ", "), strings.Join(n.routes[d], ", "))
}
