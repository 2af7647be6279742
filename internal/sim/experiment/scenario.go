// Package experiment runs scenarios on the daemon's own nodes, in virtual time or on loopback.
package experiment

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/sim/topology"
	"github.com/icdn-go/icdn/internal/support/textfile"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

//go:embed scenarios/*.yaml
var builtIn embed.FS

// Scenario is an experiment. docs/testbed.md describes each key.
type Scenario struct {
	Name       string        `yaml:"name"`
	About      string        `yaml:"about"`
	Base       string        `yaml:"base"`
	Strategies []core.Choice `yaml:"strategies"`
	Sweep      Sweep         `yaml:"sweep"`
	Paper      []Claim       `yaml:"paper"`

	Topology    string             `yaml:"topology"`
	Sites       []topology.Site    `yaml:"sites"`
	Links       []topology.Link    `yaml:"links"`
	Bandwidth   topology.Bandwidth `yaml:"bandwidth"`
	Queue       int                `yaml:"queue"`
	Loss        float64            `yaml:"loss"`
	Jitter      time.Duration      `yaml:"jitter"`
	OriginAt    []string           `yaml:"origin_at"`
	OriginDelay time.Duration      `yaml:"origin_delay"`
	Edges       []string           `yaml:"edges"`
	EdgeDelay   time.Duration      `yaml:"edge_delay"`
	EdgeServers int                `yaml:"edge_servers"`
	Regional    []string           `yaml:"regional"`

	Link     string          `yaml:"link"`
	LinkDown []time.Duration `yaml:"link_down"`
	Failures []Failure       `yaml:"failures"`

	CachePackets   []int         `yaml:"cache_packets"`
	CoreCache      float64       `yaml:"core_cache"`
	CacheBudget    float64       `yaml:"cache_budget"`
	ServerPackets  int           `yaml:"server_packets"`
	Policy         core.Choice   `yaml:"policy"`
	BaselinePolicy core.Choice   `yaml:"baseline_policy"`
	Partitions     [][]string    `yaml:"partitions"`
	PartitionSize  int           `yaml:"partition_size"`
	Epoch          time.Duration `yaml:"epoch"`
	Heartbeat      time.Duration `yaml:"heartbeat"`
	RPs            int           `yaml:"rps"`

	Origins     int           `yaml:"origins"`
	Contents    int           `yaml:"contents"`
	Segments    []int         `yaml:"segments"`
	SegmentSize int           `yaml:"segment_size"`
	Freshness   time.Duration `yaml:"freshness"`

	Downloads  int           `yaml:"downloads"`
	Rate       float64       `yaml:"rate"`
	WarmUp     float64       `yaml:"warm_up"`
	Alpha      float64       `yaml:"alpha"`
	Window     int           `yaml:"window"`
	Pace       time.Duration `yaml:"pace"`
	ShiftEvery time.Duration `yaml:"shift_every"`
	FlashCrowd FlashCrowd    `yaml:"flash_crowd"`
	StopEarly  float64       `yaml:"stop_early"`
	Trace      string        `yaml:"trace"`

	source *yamlfile.Source
}

// Sweep runs the scenario once for each value of one key.
type Sweep struct {
	Key    string   `yaml:"key"`
	Values []string `yaml:"values"`
}

// Claim is a paper's figure: the cut in percent that Strategy makes in Metric against a baseline.
type Claim struct {
	Metric   string  `yaml:"metric" json:"metric"`
	Strategy string  `yaml:"strategy" json:"strategy"`
	Against  string  `yaml:"against" json:"against"`
	Cut      float64 `yaml:"cut" json:"paper_cut_percent"`
}

// Failure takes a link ("a-b") or a node's forwarder down for a while, or for good if Until is zero.
type Failure struct {
	Link  string        `yaml:"link"`
	Node  string        `yaml:"node"`
	From  time.Duration `yaml:"from"`
	Until time.Duration `yaml:"until"`
}

// FlashCrowd adds downloads of one new content at a rate a second.
type FlashCrowd struct {
	From  time.Duration `yaml:"from"`
	Until time.Duration `yaml:"until"`
	Rate  float64       `yaml:"rate"`
}

func defaults() *Scenario {
	return &Scenario{
		Strategies: []core.Choice{{Name: "c-strategy"}, {Name: "best-route"}, {Name: "asf"}, {Name: "multicast"}},
		Bandwidth:  1e9, Queue: 1000, OriginDelay: 20 * time.Millisecond, EdgeDelay: time.Millisecond,
		CachePackets: []int{100, 1000}, Policy: core.Choice{Name: "hotcold"}, BaselinePolicy: core.Choice{Name: "lru"}, PartitionSize: 50,
		CoreCache: 1, ServerPackets: 5000,
		Origins: 1, Contents: 200, Segments: []int{10, 90}, SegmentSize: 1000, Freshness: 365 * 24 * time.Hour,
		Downloads: 6000, Rate: 10, WarmUp: 0.2, Alpha: 0.8, Window: 16,
	}
}

// Names returns those of the built-in scenarios.
func Names() (names []string) {
	files, _ := builtIn.ReadDir("scenarios") // it is embedded
	for _, file := range files {
		names = append(names, strings.TrimSuffix(file.Name(), ".yaml"))
	}
	slices.Sort(names)
	return names
}

// Text returns a built-in scenario, or else the file at that path.
func Text(name string) ([]byte, error) {
	if text, err := builtIn.ReadFile("scenarios/" + strings.ToLower(name) + ".yaml"); err == nil {
		return text, nil
	}
	text, err := textfile.ReadBytes(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%q is neither a file nor a built-in scenario; %s", name, yamlfile.Suggest(name, Names()))
	}
	return text, err
}

// Load reads a built-in scenario or a file.
func Load(name string) (*Scenario, error) {
	text, err := Text(name)
	if err != nil {
		return nil, err
	}
	own, s := &Scenario{}, defaults()
	source, err := yamlfile.Parse(name, text, own)
	if err != nil {
		return nil, err
	}
	if own.Base != "" {
		if !slices.Contains(Names(), strings.ToLower(own.Base)) {
			return nil, source.Errorf("base", "not a built-in scenario; %s", yamlfile.Suggest(own.Base, Names()))
		}
		if s, err = Load(own.Base); err != nil {
			return nil, err
		}
		s.About, s.Paper = "", nil
	}
	if s.Name = strings.TrimSuffix(filepath.Base(name), filepath.Ext(name)); own.Topology != "" || own.Sites != nil {
		s.UseTopology("")
	}
	if s.source, err = yamlfile.Parse(name, text, s); err != nil {
		return nil, err
	}
	for _, path := range []*string{&s.Topology, &s.Trace} {
		if *path != "" && !filepath.IsAbs(*path) && generated(*path) == nil {
			*path = filepath.Join(filepath.Dir(name), *path)
		}
	}
	return s, nil
}

// UseTopology replaces the map, and forgets the choices that named the old one's sites.
func (s *Scenario) UseTopology(path string) {
	s.Topology, s.Sites, s.Links, s.OriginAt, s.Edges, s.Regional, s.Partitions = path, nil, nil, nil, nil, nil, nil
}

// Set applies KEY=VALUE. Setting the swept key ends the sweep.
func (s *Scenario) Set(assignment string) error {
	key, _, _ := strings.Cut(assignment, "=")
	if strings.EqualFold(key, s.Sweep.Key) {
		s.Sweep = Sweep{}
	}
	if strings.EqualFold(key, "topology") {
		s.UseTopology("")
	}
	s.source = s.source.Without(key)
	return yamlfile.Set(assignment, s)
}

func (s *Scenario) check() error {
	var problems []error
	require := func(holds bool, key, want string) {
		if !holds {
			problems = append(problems, s.source.Errorf(key, "want %s", want))
		}
	}
	isRange := func(r []int, least, most int) bool {
		return len(r) >= 1 && len(r) <= 2 && slices.IsSorted(r) && r[0] >= least && r[len(r)-1] <= most
	}
	const day = 24 * time.Hour
	crowd := s.FlashCrowd
	require(len(s.Strategies) > 0, "strategies", "at least one")
	require(s.Origins >= 1 && s.Origins <= 100_000, "origins", "1 to 100,000")
	require(s.Contents >= 1 && s.Contents <= 10_000_000/max(s.Origins, 1), "contents", "at least 1, and at most 10 million over all origins")
	require(isRange(s.Segments, 1, 1<<30), "segments", "a number from 1, or [least, most]")
	require(isRange(s.CachePackets, 0, 1<<30), "cache_packets", "a number, or [least, most]")
	require(s.CoreCache >= 0 && s.CoreCache <= 1000, "core_cache", "a factor from 0 to 1,000")
	require(s.CacheBudget >= 0 && s.CacheBudget <= 1000, "cache_budget", "a multiple of the catalogue from 0 to 1,000")
	require(s.ServerPackets >= 0 && s.ServerPackets <= 1<<30, "server_packets", "0 or more")
	require(s.EdgeServers >= 0 && s.EdgeServers <= 100, "edge_servers", "0 to 100")
	require(s.SegmentSize >= 16 && s.SegmentSize <= 8500, "segment_size", "16 to 8,500 bytes")
	require(s.Downloads >= 1 && s.Downloads <= 10_000_000, "downloads", "1 to 10 million")
	require(s.Rate > 0 && float64(s.Downloads)/s.Rate <= 30*day.Seconds(), "rate", "above 0, and enough to finish in 30 days")
	require(s.WarmUp >= 0 && s.WarmUp < 1, "warm_up", "a share from 0 to below 1")
	require(s.StopEarly >= 0 && s.StopEarly <= 1, "stop_early", "a share from 0 to 1")
	require(s.Loss >= 0 && s.Loss <= 1, "loss", "a probability from 0 to 1")
	require(s.Alpha >= 0 && s.Alpha <= 10, "alpha", "0 to 10")
	require(s.Window >= 1 && s.Window <= 4096, "window", "1 to 4,096")
	require(s.PartitionSize >= 1 && s.PartitionSize <= 256, "partition_size", "1 to 256")
	require(s.Link == "" || len(s.LinkDown) == 2 && s.LinkDown[0] < s.LinkDown[1], "link_down", "[from, until], since `link` is set")
	require(crowd.Rate == 0 || crowd.Rate > 0 && crowd.From < crowd.Until && crowd.Rate*(crowd.Until-crowd.From).Seconds() <= 1e7,
		"flash_crowd", "from before until, and at most 10 million downloads")
	require(s.Sweep.Key == "" || len(s.Sweep.Values) > 0, "sweep", "a key and values")
	for i, f := range s.Failures {
		require((f.Link == "") != (f.Node == "") && (f.Until == 0 || f.From < f.Until), fmt.Sprintf("failures[%d]", i), "a link or a node, and from before until")
	}
	for i, claim := range s.Paper {
		require(metricNamed(claim.Metric) != nil, fmt.Sprintf("paper[%d].metric", i), "a figure of the results, such as origin_interests")
	}
	return errors.Join(problems...)
}
