package sitetest

import (
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

const host = daemontest.Host

// The nodes of the usual CDN. Only the egress contacts the web server.
const (
	edge      = "edge"
	otherEdge = "other"
	egress    = "egress"
)

var everyNode = []string{edge, otherEdge, egress}

// edgeAndEgress is a table of the two kinds of node that a client can be at.
var edgeAndEgress = map[string]string{"at an edge": edge, "at the egress": egress}

// cdn is some nodes and the web server behind them. As a client it talks to the first node.
type cdn struct {
	*daemontest.Network
	client
	web *webServer
}

// option changes the usual CDN.
type option func(*daemontest.Plan)

// withOrigin adds a line of YAML to the site's entry in the directory.
func withOrigin(key string) option {
	return func(plan *daemontest.Plan) { plan.OriginKeys = append(plan.OriginKeys, key) }
}

// withSetting adds a line of YAML to every node's config.
func withSetting(setting string) option {
	return func(plan *daemontest.Plan) {
		for i := range plan.Nodes {
			plan.Nodes[i].Settings += setting + "\n"
		}
	}
}

// withNodes replaces the nodes, and lets each object's RP be its egress. It must be the first option.
func withNodes(nodes ...daemontest.Node) option {
	return func(plan *daemontest.Plan) {
		plan.Nodes = nodes
		plan.OriginKeys = nil
	}
}

func start(t *testing.T, site http.HandlerFunc, options ...option) *cdn {
	t.Helper()
	web := startWebServer(t, site)
	plan := daemontest.Plan{
		Nodes:      []daemontest.Node{{Name: edge}, {Name: otherEdge}, {Name: egress}},
		WebServer:  web.url,
		OriginKeys: []string{"egress: " + egress},
	}
	for _, change := range options {
		change(&plan)
	}
	c := &cdn{Network: daemontest.StartNetwork(t, plan), client: client{t: t}, web: web}
	c.client = c.at(plan.Nodes[0].Name)
	return c
}

// at returns a client of one node.
func (c *cdn) at(node string) client {
	return client{t: c.t, node: node, address: c.Node(node).HTTPAddress()}
}

// purge purges a path of the site, with all below it.
func (c *cdn) purge(pattern string) {
	c.t.Helper()
	c.Purge(c.node, "http://"+host+pattern)
}

// wantEverywhere asks each of the usual nodes in turn, and expects the same body from all.
func (c *cdn) wantEverywhere(target, body string, headers ...string) {
	c.t.Helper()
	for _, node := range everyNode {
		c.at(node).get(target, headers...).want(body)
	}
}

// join sends a GET to a node, and returns once the node has found that it has no fresh reply.
func (c *cdn) join(node, target string, headers ...string) *call {
	c.t.Helper()
	misses := func() uint64 { return c.Node(node).Status().HTTP.Misses }
	before := misses()
	sent := c.at(node).begin(http.MethodGet, target, headers...)
	daemontest.Eventually(c.t, node+" to count a miss", func() bool { return misses() > before })
	return sent
}

// gather has a number of clients join for the home page, spread over the usual nodes.
func (c *cdn) gather(size int, headers ...string) (crowd []*call) {
	c.t.Helper()
	for i := range size {
		crowd = append(crowd, c.join(everyNode[i%len(everyNode)], "/", headers...))
	}
	return crowd
}

// eachCase makes a test parallel, and runs a check for each row of a table.
func eachCase[Row any](t *testing.T, rows map[string]Row, check func(*testing.T, Row)) {
	t.Parallel()
	subtests(t, rows, check)
}

// subtests runs a check for each row of a table, in parallel.
func subtests[Row any](t *testing.T, rows map[string]Row, check func(*testing.T, Row)) {
	for name, row := range rows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			check(t, row)
		})
	}
}
