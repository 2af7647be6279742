package experiment

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/sim/topology"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

// plan is a checked scenario with its files read and its names turned into indexes. Runs share it
// and do not change it.
type plan struct {
	Scenario
	plugins     core.Plugins
	topology    *topology.Topology
	delays      topology.Delays
	originSites []int
	edges       []int
	regional    []int
	partitions  [][]int
	outages     []outage
	trace       []int
	contenders  []contender
}

type outage struct {
	Failure
	link, site int // -1 for the one that it is not about
}

// contender is a strategy with the kind of network that it runs on.
type contender struct {
	core.Choice
	// overlay is true for one that needs a directory. The others run hop by hop on a link-state FIB.
	overlay bool
	// design is set for a baseline that is an arrangement of nodes, not a strategy.
	design design
}

// generated returns the map that a name such as "random 1000" stands for, or nil.
func generated(name string) func() *topology.Topology {
	if fixed := map[string]func() *topology.Topology{"two-tier": topology.TwoTier, "transit-stub": topology.TransitStub}[name]; fixed != nil {
		return fixed
	}
	kind, size, _ := strings.Cut(name, " ")
	if sites, _ := strconv.Atoi(size); kind == "random" && sites >= 1 && sites <= topology.MaxSites {
		return func() *topology.Topology { return topology.Random(sites) }
	}
	return nil
}

func newPlan(s Scenario, plugins core.Plugins) (p *plan, err error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	p = &plan{Scenario: s, plugins: plugins}
	if generate := generated(s.Topology); generate != nil {
		p.topology = generate()
	} else if s.Topology != "" {
		p.topology, err = topology.Load(s.Topology)
	} else {
		p.topology, err = topology.New(s.Sites, s.Links, func(key string, err error) error { return s.source.Errorf(key, "%w", err) })
	}
	if err == nil && s.Trace != "" {
		p.trace, err = loadTrace(s.Trace)
	}
	if err != nil {
		return nil, err
	}
	if s.EdgeServers > 0 {
		if p.Edges, err = p.topology.AddServers(s.EdgeServers); err != nil {
			return nil, s.source.Errorf("edge_servers", "%w", err)
		}
	}
	p.delays = p.topology.Delays()
	return p, errors.Join(p.chooseRoles(), p.findOutages(), p.findContenders())
}

func (p *plan) sitesNamed(key string, names []string) (sites []int, err error) {
	for _, name := range names {
		if stem, isPattern := strings.CutSuffix(name, "*"); isPattern {
			before := len(sites)
			for site, candidate := range p.topology.Sites {
				if strings.HasPrefix(candidate.Name, stem) {
					sites = append(sites, site)
				}
			}
			if len(sites) > before {
				continue
			}
		}
		site := p.topology.Find(name)
		if site < 0 {
			return nil, p.source.Errorf(key, "no node is named %q; %s", name, yamlfile.Suggest(name, p.topology.Names()))
		}
		sites = append(sites, site)
	}
	return sites, nil
}

// chooseRoles fills in what the scenario leaves open. The origin hangs off the most remote node. The
// edges are a quarter of the nodes, at least three, each as far as can be from the origin and the others.
func (p *plan) chooseRoles() (err error) {
	if p.originSites, err = p.sitesNamed("origin_at", p.OriginAt); len(p.originSites) == 0 {
		p.originSites = []int{p.delays.MostRemote()}
	}
	edges, edgesErr := p.sitesNamed("edges", p.Edges)
	if p.edges = edges; len(edges) == 0 {
		p.edges = p.delays.Scatter(p.originSites[0], max(3, len(p.delays)/4))
	}
	if len(p.edges) == 0 {
		p.edges = p.originSites
	}
	regional, regionalErr := p.sitesNamed("regional", p.Regional)
	p.regional = regional
	if err = errors.Join(err, edgesErr, regionalErr); len(p.Partitions) == 0 {
		p.partitions = p.delays.Cluster(p.PartitionSize)
		return err
	}
	for _, names := range p.Partitions {
		sites, sitesErr := p.sitesNamed("partitions", names)
		p.partitions, err = append(p.partitions, sites), cmp.Or(err, sitesErr)
	}
	for _, edge := range p.edges {
		if err == nil && len(p.partitionsOf(edge)) == 0 {
			err = p.source.Errorf("partitions", "the edge %q is in none", p.topology.Sites[edge].Name)
		}
	}
	return err
}

func (p *plan) partitionsOf(site int) (names []string) {
	for i, members := range p.partitions {
		if slices.Contains(members, site) {
			names = append(names, fmt.Sprint("p", i+1))
		}
	}
	return names
}

func (p *plan) findOutages() error {
	failures := slices.Clone(p.Failures)
	if p.Link != "" {
		failures = append(failures, Failure{Link: p.Link, From: p.LinkDown[0], Until: p.LinkDown[1]})
	}
	var forward, backward []string
	for _, link := range p.topology.Links {
		forward, backward = append(forward, link.Between[0]+"-"+link.Between[1]), append(backward, link.Between[1]+"-"+link.Between[0])
	}
	for i, failure := range failures {
		key, o := fmt.Sprintf("failures[%d]", i), outage{failure, -1, -1}
		if i == len(p.Failures) {
			key = "link"
		}
		named := func(name string) bool { return strings.EqualFold(name, failure.Link) }
		if failure.Node != "" {
			sites, err := p.sitesNamed(key, []string{failure.Node})
			if err != nil {
				return err
			}
			o.site = sites[0]
		} else if o.link = max(slices.IndexFunc(forward, named), slices.IndexFunc(backward, named)); o.link < 0 {
			return p.source.Errorf(key, "no link is named %q; %s", failure.Link, yamlfile.Suggest(failure.Link, forward))
		}
		p.outages = append(p.outages, o)
	}
	return nil
}

// findContenders tries each strategy on a plain forwarder and, if it will not run there, on a node of a CDN.
func (p *plan) findContenders() error {
	lone := &directory.Directory{
		Epoch: p.Epoch, Heartbeat: p.Heartbeat, RPs: p.RPs,
		Nodes: []directory.Node{{Name: "n", Address: "udp://n", PublicKey: keyfile.Public(keyOf(0))}},
	}
	if err := lone.Check(); err != nil {
		return err
	}
	for i, choice := range p.Strategies {
		if d := design(strings.ToLower(choice.String())); slices.Contains(designs, d) {
			p.contenders = append(p.contenders, contender{choice, d == peerToPeer, d})
			continue
		}
		options := core.Options{Name: "n", Key: keyOf(0), Plugins: p.plugins, Strategies: map[string]core.Choice{"/": choice}}
		c, policyKey := contender{choice, core.Check(options) != nil, ""}, "baseline_policy"
		if options.Policy = p.BaselinePolicy; c.overlay {
			options.Directory, options.Policy, policyKey = lone, p.Policy, "policy"
		}
		if mistake, ok := errors.AsType[*core.KeyError](core.Check(options)); ok && mistake.Key == "cache.policy" {
			return p.source.Errorf(policyKey, "%w", mistake.Err)
		} else if ok {
			return p.source.Errorf(fmt.Sprintf("strategies[%d]", i), "%w", mistake.Err)
		}
		p.contenders = append(p.contenders, c)
	}
	return nil
}
