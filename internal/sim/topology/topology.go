// Package topology holds network maps: read from Topology Zoo, Mini-NDN and ndnSIM files, or generated.
package topology

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"gonum.org/v1/gonum/graph"
	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"
	"gonum.org/v1/gonum/graph/topo"
)

const (
	// MaxSites bounds a map, since delays are kept for every pair.
	MaxSites = 5000
	maxDelay = time.Minute

	earthRadiusKm = 6371
	// kmPerMillisecond is the speed of light in fibre.
	kmPerMillisecond = 200
	// defaultDelay is for a link of which neither delay nor length is known.
	defaultDelay = 5 * time.Millisecond
)

// Topology is a connected map. Finish makes it one.
type Topology struct {
	Sites []Site
	Links []Link
	// Notes say what had to be assumed or left out.
	Notes []string

	index map[string]int
}

// Site is a place with a router.
type Site struct {
	Name string `yaml:"name" json:"name"`
	// Location is latitude and longitude, if known.
	Location []float64 `yaml:"location" json:"location,omitempty"`
	// Domain is the provider that the site belongs to, if that matters.
	Domain string `yaml:"domain" json:"domain,omitempty"`
}

// Link joins two sites. A zero field is unknown.
type Link struct {
	Between   []string      `yaml:"between" json:"between"`
	Delay     time.Duration `yaml:"delay" json:"-"`
	Jitter    time.Duration `yaml:"jitter" json:"-"`
	Bandwidth Bandwidth     `yaml:"bandwidth" json:"-"`
	Queue     int           `yaml:"queue" json:"-"`
	Loss      float64       `yaml:"loss" json:"-"`
}

// Bandwidth is in bits a second, written as 1Gbps, 1 Gbit/s or 1e9.
type Bandwidth float64

// UnmarshalText parses a bandwidth.
func (b *Bandwidth) UnmarshalText(text []byte) error {
	plain := strings.NewReplacer("K", "k", "m", "M", "g", "G", " ", "", "Bit", "bit", "BPS", "bps").Replace(string(text))
	value, unit, err := humanize.ParseSI(plain)
	if bare, bareErr := strconv.ParseFloat(plain, 64); bareErr == nil {
		value, unit, err = bare, "", nil
	}
	scale, known := map[string]float64{"": 1, "bps": 1, "b/s": 1, "bit": 1, "bit/s": 1, "Bps": 8, "B/s": 8}[unit]
	if valid := value*scale >= 1 && value < 1e18; err != nil || !known || !valid {
		return fmt.Errorf("%q is not a bandwidth such as 100Mbps", text)
	}
	*b = Bandwidth(value * scale)
	return nil
}

// FibreDelay returns the one-way delay along the great circle between two locations.
func FibreDelay(a, b []float64) time.Duration {
	const radians = math.Pi / 180
	half := func(degrees float64) float64 { return math.Pow(math.Sin(degrees*radians/2), 2) }
	chord := half(b[0]-a[0]) + math.Cos(a[0]*radians)*math.Cos(b[0]*radians)*half(b[1]-a[1])
	km := 2 * earthRadiusKm * math.Asin(math.Sqrt(min(chord, 1)))
	return time.Duration(km / kmPerMillisecond * float64(time.Millisecond)).Round(time.Microsecond)
}

// Find returns a site's index, or -1. Letter case counts only if it tells two sites apart.
func (t *Topology) Find(name string) int {
	if i, ok := t.index[name]; ok {
		return i
	}
	return slices.IndexFunc(t.Sites, func(s Site) bool { return strings.EqualFold(s.Name, name) })
}

// Names returns the sites' names.
func (t *Topology) Names() (names []string) {
	for _, site := range t.Sites {
		names = append(names, site.Name)
	}
	return names
}

// Ends returns the indexes of a link's sites.
func (t *Topology) Ends(link Link) (a, b int) {
	return t.Find(link.Between[0]), t.Find(link.Between[1])
}

func (t *Topology) addSite(site Site) error {
	onEarth := len(site.Location) == 2 && math.Abs(site.Location[0]) <= 90 && math.Abs(site.Location[1]) <= 180
	switch _, taken := t.index[site.Name]; {
	case site.Name == "" || taken:
		return fmt.Errorf("the name %q is empty or used twice", site.Name)
	case len(site.Location) > 0 && !onEarth:
		return fmt.Errorf("the location of %q is not a latitude and a longitude", site.Name)
	case len(t.Sites) == MaxSites:
		return fmt.Errorf("more than %d nodes", MaxSites)
	case t.index == nil:
		t.index = map[string]int{}
	}
	t.index[site.Name], t.Sites = len(t.Sites), append(t.Sites, site)
	return nil
}

func (t *Topology) addLink(link Link) error {
	switch sane := link.Loss >= 0 && link.Loss <= 1 && link.Queue >= 0 && min(link.Delay, link.Jitter) >= 0 && max(link.Delay, link.Jitter) <= maxDelay; {
	case len(link.Between) != 2:
		return errors.New("a link is between two nodes")
	case !sane:
		return errors.New("a link's loss is from 0 to 1, and its delay and jitter at most a minute")
	}
	for _, name := range link.Between {
		if t.Find(name) < 0 {
			return fmt.Errorf("no node is named %q", name)
		}
	}
	t.Links = append(t.Links, link)
	return nil
}

// New builds a topology from lists. For a mistake it calls blame with a key such as "links[3]".
func New(sites []Site, links []Link, blame func(key string, err error) error) (*Topology, error) {
	t := &Topology{}
	for i, site := range sites {
		if err := t.addSite(site); err != nil {
			return nil, blame(fmt.Sprintf("sites[%d]", i), err)
		}
	}
	for i, link := range links {
		if err := t.addLink(link); err != nil {
			return nil, blame(fmt.Sprintf("links[%d]", i), err)
		}
	}
	if err := t.finish(); err != nil {
		return nil, blame("sites", err)
	}
	return t, nil
}

func (t *Topology) notef(count int, format string) {
	if count > 0 {
		t.Notes = append(t.Notes, fmt.Sprintf(format, count))
	}
}

// finish gives every link a delay, merges parallel links, and keeps the largest connected part.
func (t *Topology) finish() error {
	if len(t.Sites) == 0 {
		return errors.New("there are no nodes")
	}
	t.placeUnlocated()
	var merged []Link
	position, assumed := map[[2]int]int{}, 0
	for _, link := range t.Links {
		a, b := t.Ends(link)
		link.Between = []string{t.Sites[a].Name, t.Sites[b].Name}
		if from, to := t.Sites[a].Location, t.Sites[b].Location; link.Delay == 0 && len(from) > 0 && len(to) > 0 {
			link.Delay = max(FibreDelay(from, to), 100*time.Microsecond)
		} else if link.Delay == 0 {
			link.Delay, assumed = defaultDelay, assumed+1
		}
		if i, parallel := position[[2]int{min(a, b), max(a, b)}]; parallel {
			merged[i].Delay, merged[i].Bandwidth = min(merged[i].Delay, link.Delay), merged[i].Bandwidth+link.Bandwidth
		} else if a != b {
			position[[2]int{min(a, b), max(a, b)}], merged = len(merged), append(merged, link)
		}
	}
	t.notef(assumed, "%d links have no delay and no coordinates, and were given 5 ms")
	t.notef(len(t.Links)-len(merged), "%d links are parallel to another or join a node to itself, and were merged")
	t.Links = merged
	t.keepLargestPart()
	return nil
}

// placeUnlocated puts each site that lacks a location in the middle of its neighbours.
func (t *Topology) placeUnlocated() {
	placed := 0
	for progress := true; progress; {
		sums := make([][3]float64, len(t.Sites))
		for _, link := range t.Links {
			a, b := t.Ends(link)
			for _, ends := range [][2]int{{a, b}, {b, a}} {
				if from, sum := t.Sites[ends[0]].Location, &sums[ends[1]]; len(from) > 0 {
					sum[0], sum[1], sum[2] = sum[0]+from[0], sum[1]+from[1], sum[2]+1
				}
			}
		}
		progress = false
		for i, sum := range sums {
			if len(t.Sites[i].Location) == 0 && sum[2] > 0 {
				t.Sites[i].Location, progress = []float64{sum[0] / sum[2], sum[1] / sum[2]}, true
				placed++
			}
		}
	}
	t.notef(placed, "%d nodes have no coordinates, and were placed amid their neighbours")
}

func (t *Topology) graph() *simple.WeightedUndirectedGraph {
	g := simple.NewWeightedUndirectedGraph(0, math.Inf(1))
	for i := range t.Sites {
		g.AddNode(simple.Node(i))
	}
	for _, link := range t.Links {
		a, b := t.Ends(link)
		g.SetWeightedEdge(simple.WeightedEdge{F: simple.Node(a), T: simple.Node(b), W: float64(link.Delay)})
	}
	return g
}

func (t *Topology) keepLargestPart() {
	byID := func(a, b graph.Node) int { return cmp.Compare(a.ID(), b.ID()) }
	largest := slices.MinFunc(topo.ConnectedComponents(t.graph()), func(a, b []graph.Node) int {
		return cmp.Or(len(b)-len(a), byID(slices.MinFunc(a, byID), slices.MinFunc(b, byID)))
	})
	t.notef(len(t.Sites)-len(largest), "%d nodes are not connected to the rest, and were left out")
	all := t.Sites
	t.Sites, t.index = nil, nil
	for _, node := range slices.SortedFunc(slices.Values(largest), byID) {
		_ = t.addSite(all[node.ID()]) // it was accepted before
	}
	t.Links = slices.DeleteFunc(t.Links, func(link Link) bool { _, kept := t.index[link.Between[0]]; return !kept })
}

// Delays is the least one-way delay between every two points.
type Delays [][]time.Duration

// Delays returns those between the sites.
func (t *Topology) Delays() Delays {
	g, delays := t.graph(), make(Delays, len(t.Sites))
	for from := range delays {
		shortest := path.DijkstraFrom(simple.Node(from), g)
		for to := range delays {
			delays[from] = append(delays[from], time.Duration(shortest.WeightTo(int64(to))))
		}
	}
	return delays
}
