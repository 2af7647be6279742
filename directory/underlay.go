package directory

import (
	"fmt"
	"math"
)

const maxUnderlayLinks = 16384

// Underlay is the network that carries the CDN's traffic, as sites and the links between them.
type Underlay struct {
	// Sites says what stands at each site. A site with nothing at it need only appear in Links.
	Sites []Site `yaml:"sites,omitempty" json:"sites,omitempty"`
	Links []Link `yaml:"links,omitempty" json:"links,omitempty"`
}

// Site is a place in the underlay. A node that no site lists stands at the site of its own name.
type Site struct {
	Name  string   `yaml:"name" json:"name"`
	Nodes []string `yaml:"nodes,flow,omitempty" json:"nodes,omitempty"`
	// Origins are the addresses of origins that are not nodes.
	Origins []string `yaml:"origins,flow,omitempty" json:"origins,omitempty"`
	// Regional marks the upper tier. Edges do not carry other edges' traffic while it has a way.
	Regional bool `yaml:"regional,omitempty" json:"regional,omitempty"`
}

// Link joins two sites in both directions.
type Link struct {
	From string `yaml:"from" json:"from"`
	To   string `yaml:"to" json:"to"`
	// Cost defaults to 1.
	Cost float64 `yaml:"cost,omitempty" json:"cost,omitempty"`
}

func (c *checker) underlay(d *Directory) {
	u, linked := &d.Underlay, map[string]bool{}
	c.failIf(len(u.Links) > maxUnderlayLinks, "underlay.links", "lists more than %d links", maxUnderlayLinks)
	for i := range u.Links {
		key, link := fmt.Sprintf("underlay.links[%d]", i), &u.Links[i]
		c.failIf(link.From == "" || link.To == "" || link.From == link.To, key, "needs two different sites, `from` and `to`")
		if link.Cost == 0 {
			link.Cost = 1
		}
		c.failIf(!(link.Cost > 0) || math.IsInf(link.Cost, 0), key+".cost", "must be above 0")
		linked[link.From], linked[link.To] = true, true
	}
	for i, site := range u.Sites {
		key := fmt.Sprintf("underlay.sites[%d]", i)
		c.failIf(!linked[site.Name], key+".name", "no link leads to %q", site.Name)
		c.unique("site", site.Name, key+".name")
		for _, name := range site.Nodes {
			c.failIf(d.Node(name) == nil, key+".nodes", "no node is named %q", name)
			c.unique("placed", name, key+".nodes")
		}
		for j := range site.Origins {
			c.address(fmt.Sprintf("%s.origins[%d]", key, j), &site.Origins[j], "udp", "tcp", "unix", "tls")
			c.unique("placed", site.Origins[j], key+".origins")
		}
	}
}
