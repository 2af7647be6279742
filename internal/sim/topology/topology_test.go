package topology_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/sim/topology"
)

const (
	graphML = `<?xml version="1.0" encoding="utf-8"?>
<graphml><key id="d7" attr.name="Longitude"/><key id="d1" attr.name="label"/><key id="d2" attr.name="Latitude"/>
<key id="d3" attr.name="LinkSpeedRaw"/><graph>
<node id="0"><data key="d1">A</data><data key="d2">0</data><data key="d7">0</data></node>
<node id="1"><data key="d1">A</data></node>
<node id="2"><data key="d1">C</data><data key="d2">0</data><data key="d7">18</data></node>
<node id="3"/>
<edge source="0" target="1"><data key="d3">1000000.0</data></edge>
<edge source="1" target="0"><data key="d3">2000000.0</data></edge>
<edge source="1" target="2"/><edge source="2" target="2"/>
</graph></graphml>`
	miniNDN = "[nodes]\na: _ radius=1\nb: _\n[switches]\ns: _\n[links]\na:b delay=10ms bw=5 loss=2\nb:s\n"
	ndnSIM  = "# a tree\nrouter\na\tNA 1 2\nb NA 3 4 0\nc\n\nlink\na b\t10Mbps 1 2ms 20\nb c 1Gbps\n"
)

func describe(t *topology.Topology) (text string) {
	for _, link := range t.Links {
		text += fmt.Sprintf("%s-%s %v %g %d %g; ", link.Between[0], link.Between[1], link.Delay, float64(link.Bandwidth), link.Queue, link.Loss)
	}
	return fmt.Sprint(text, len(t.Sites), " sites, ", len(t.Notes), " notes")
}

func TestFormats(t *testing.T) {
	untidy := strings.NewReplacer("\n", " \r\n\r\n", "[nodes]", "[Nodes]", "router", "Router", "delay=", "Delay = ", "10Mbps", "10mbps")
	for text, want := range map[string]string{
		graphML: "A-A 1 3.336ms 3e+06 0 0; A 1-C 6.672ms 0 0 0; 3 sites, 3 notes",
		miniNDN: "a-b 10ms 5e+06 0 0.02; b-s 5ms 0 0 0; 3 sites, 1 notes",
		ndnSIM:  "a-b 2ms 1e+07 20 0; b-c 5ms 1e+09 0 0; 3 sites, 1 notes",
	} {
		for _, form := range []string{text, "\ufeff" + untidy.Replace(text)} {
			if parsed, err := topology.Parse("f", []byte(form)); err != nil {
				t.Error(err)
			} else if describe(parsed) != want {
				t.Errorf("got %s, want %s", describe(parsed), want)
			}
		}
	}
}

func TestMistakesNameTheLine(t *testing.T) {
	for text, want := range map[string]string{
		"hello": "f:1: not GraphML",
		strings.Replace(graphML, ">18<", ">east<", 1):           `f:6: "east" is not a number`,
		strings.Replace(graphML, `target="2"`, `target="9"`, 1): "f:10: the edge from",
		strings.Replace(miniNDN, "b:s", "b:x", 1):               `f:8: no node is named "x"`,
		strings.Replace(miniNDN, "10ms", "10", 1):               `f:7: "10" is not a time`,
		strings.Replace(ndnSIM, "1Gbps", "fast", 1):             `f:9: "fast" is not a bandwidth`,
	} {
		if _, err := topology.Parse("f", []byte(text)); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPublicSamples(t *testing.T) {
	folder := os.Getenv("ICDN_SAMPLES")
	if folder == "" {
		t.Skip("set ICDN_SAMPLES to a folder with Topology Zoo, Mini-NDN and ndnSIM files")
	}
	for file, want := range map[string][2]int{
		"topology-zoo/Abilene.graphml": {11, 14}, "topology-zoo/Geant2012.graphml": {40, 61}, "topology-zoo/Chinanet.graphml": {42, 66},
		"mini-ndn/testbed.conf": {37, 95}, "mini-ndn/default-topology.conf": {4, 3}, "ndnsim/topo-abilene.txt": {11, 14}, "ndnsim/topo-tree.txt": {7, 6},
	} {
		if parsed, err := topology.Load(filepath.Join(folder, file)); err != nil {
			t.Error(err)
		} else if got := [2]int{len(parsed.Sites), len(parsed.Links)}; got != want {
			t.Errorf("%s has %v nodes and links, want %v", file, got, want)
		}
	}
}

func TestClustersAreWholeBoundedAndTight(t *testing.T) {
	delays := topology.Random(200).Delays()
	groups := delays.Cluster(30)
	var inside, all, pairs float64
	for _, group := range groups {
		for _, a := range group {
			for i, b := range group {
				inside, all, pairs = inside+delays[a][b].Seconds(), all+delays[a][i*7%200].Seconds(), pairs+1
			}
		}
		if len(group) > 30 {
			t.Errorf("a group of %d", len(group))
		}
	}
	members := slices.Sorted(slices.Values(slices.Concat(groups...)))
	if len(groups) != 7 || len(members) != 200 || len(slices.Compact(members)) != 200 || inside > all*0.6 {
		t.Errorf("%d groups; the mean delay is %.4f s inside them and %.4f s at large", len(groups), inside/pairs, all/pairs)
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{graphML, miniNDN, ndnSIM} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if parsed, err := topology.Parse("f", raw); err == nil {
			if delays := parsed.Delays(); slices.Min(delays[0]) < 0 || len(slices.Concat(delays.Cluster(2)...)) != len(parsed.Sites) {
				t.Fatal("an accepted map is not connected")
			}
		}
	})
}
