package topology

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

// generator builds a map from valid parts, so it has no errors to handle.
type generator struct {
	Topology
	rand *rand.Rand
}

// newGenerator has a fixed seed: a generated map is part of its scenario, the same for every run.
func newGenerator() *generator { return &generator{rand: rand.New(rand.NewPCG(1, 1))} }

// site adds a site within spread degrees of a place, and returns its index.
func (g *generator) site(name, domain string, near []float64, spread float64) int {
	location := []float64{near[0] + (g.rand.Float64()-0.5)*spread, near[1] + (g.rand.Float64()-0.5)*2*spread}
	_ = g.addSite(Site{Name: name, Domain: domain, Location: location})
	return len(g.Sites) - 1
}

// joinNearest links a site to the nearest few of the candidates.
func (g *generator) joinNearest(site int, candidates []int, count int) {
	delays := map[int]time.Duration{}
	for _, other := range candidates {
		delays[other] = FibreDelay(g.Sites[site].Location, g.Sites[other].Location)
	}
	nearest := slices.SortedStableFunc(slices.Values(candidates), func(a, b int) int { return cmp.Compare(delays[a], delays[b]) })
	for _, other := range nearest[:min(count, len(nearest))] {
		_ = g.addLink(Link{Between: []string{g.Sites[site].Name, g.Sites[other].Name}})
	}
}

// mesh adds sites that each link to the nearest few before them, and returns their indexes.
func (g *generator) mesh(prefix, domain string, count, degree int, near []float64, spread float64) (sites []int) {
	for i := range count {
		site := g.site(fmt.Sprint(prefix, i), domain, near, spread)
		g.joinNearest(site, sites, degree)
		sites = append(sites, site)
	}
	return sites
}

func (g *generator) done() *Topology {
	_ = g.finish()
	return &g.Topology
}

var continent = []float64{38, -96}

const continentSpread = 22

// Random returns from 1 to MaxSites sites n0, n1, ... spread over a continent. Each links to the two
// nearest before it, so the early ones form a long-haul backbone.
func Random(sites int) *Topology {
	g := newGenerator()
	g.mesh("n", "", sites, 2, continent, continentSpread)
	return g.done()
}

// TwoTier returns a national backbone: 8 meshed sites core0 to core7, and 24 sites edge0 to edge23
// that each link to the two nearest of those.
func TwoTier() *Topology {
	g := newGenerator()
	cores := g.mesh("core", "", 8, 3, continent, continentSpread)
	for i := range 24 {
		g.joinNearest(g.site(fmt.Sprint("edge", i), "", continent, continentSpread), cores, 2)
	}
	return g.done()
}

// TransitStub returns a transit domain of 5 sites transit0 to transit4, and 5 stub domains of 20 sites
// stub0.0 to stub4.19. Each stub has one link to a transit site of its own.
func TransitStub() *Topology {
	const stubSpread = 4
	g := newGenerator()
	for i, transit := range g.mesh("transit", "transit", 5, 2, continent, continentSpread) {
		domain := fmt.Sprint("stub", i)
		g.joinNearest(transit, g.mesh(domain+".", domain, 20, 2, g.Sites[transit].Location, stubSpread), 1)
	}
	return g.done()
}

// AddServers hangs a ring of sites server0, server1, ... off the site with the most links, and
// returns their names.
func (t *Topology) AddServers(count int) (names []string, err error) {
	degrees := make([]int, len(t.Sites))
	for _, link := range t.Links {
		a, b := t.Ends(link)
		degrees[a]++
		degrees[b]++
	}
	hub := t.Sites[slices.Index(degrees, slices.Max(degrees))]
	for i := range count {
		names = append(names, fmt.Sprint("server", i))
		err = cmp.Or(err, t.addSite(Site{Name: names[i], Location: hub.Location, Domain: hub.Domain}))
		t.Links = append(t.Links, Link{Between: []string{names[i], hub.Name}, Delay: time.Millisecond})
		if i > 0 {
			t.Links = append(t.Links, Link{Between: []string{names[i], names[i-1]}, Delay: time.Millisecond})
		}
	}
	if count > 2 {
		t.Links = append(t.Links, Link{Between: []string{names[0], names[count-1]}, Delay: time.Millisecond})
	}
	return names, err
}
