package e2e

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/ndn"
)

var soak = flag.Duration("soak", 0, "run TestSoak for this long, such as 20m")

var soakMetrics = []string{"process_resident_memory_bytes", "go_goroutines", "process_open_fds"}

func (d *daemon) metric(name string) (value float64) {
	d.lab.Helper()
	_, body := d.get("/metrics")
	_, rest, _ := strings.Cut(string(body), "\n"+name+" ")
	_, err := fmt.Sscan(rest, &value)
	d.lab.must(err)
	return value
}

// TestSoak churns connections at two nodes while it kills and restarts the two others. Each figure's
// median over the last quarter must be near that of the second.
func TestSoak(t *testing.T) {
	if *soak == 0 {
		t.Skip("give -soak 20m")
	}
	s, random := planSite(t, 4, ""), rand.New(rand.NewPCG(1, 1))
	const files = 60
	for i := range files {
		s.randomFile(fmt.Sprint("files/", i), 1+random.IntN(2*mib))
	}
	s.Handle("/", http.FileServer(http.Dir(s.path("files"))))
	origin := s.origin("origin")
	for _, prefix := range []string{"/video", "/video/3", "/video/4", "/video/5"} {
		s.directory("add-origin", "network.yaml", prefix, "addresses="+origin.udp())
	}
	s.boot("cache: {size: 16MiB}\nidle_timeout: 10s\nstrategies: {/video/3: routed, /video/4: swarm, /video/5: nearest-replica}")
	steady, samples := s.nodes[:2], map[string][]float64{}
	downloads, kills := 0, 0
	for began := time.Now(); time.Since(began) < *soak && !t.Failed(); downloads++ {
		d, file := steady[random.IntN(2)], fmt.Sprint(int(random.ExpFloat64()*15)%files)
		disturb := func() {}
		if downloads%100 == 99 {
			victim := s.nodes[2+random.IntN(2)]
			disturb = func() { victim.stop([]syscall.Signal{syscall.SIGKILL, syscall.SIGTERM}[kills%2]); kills++ }
		}
		s.churn(d, random, file, disturb)
		for _, node := range s.nodes[2:] {
			if node.cmd.ProcessState != nil {
				node.boot()
			}
		}
		for i := 0; downloads%50 == 0 && i < len(steady)*len(soakMetrics); i++ {
			node, name := steady[i%2], soakMetrics[i/2]
			samples[node.name+" "+name] = append(samples[node.name+" "+name], node.metric(name))
		}
	}
	t.Logf("%d downloads, %d kills", downloads, kills)
	for _, key := range slices.Sorted(maps.Keys(samples)) {
		var medians []float64
		for quarter := range slices.Chunk(samples[key], (len(samples[key])+3)/4) {
			medians = append(medians, slices.Sorted(slices.Values(quarter))[len(quarter)/2])
		}
		if t.Logf("%s: %.0f", key, medians); medians[len(medians)-1] > 1.15*medians[1]+10 {
			t.Errorf("%s keeps growing", key)
		}
	}
}

// churn downloads a file over a new connection, and abandons another in the middle of a request.
func (s *site) churn(d *daemon, random *rand.Rand, file string, disturb func()) {
	want := s.read("files/" + file)
	out := &interrupter{at: len(want)/2 + 1, halfway: disturb}
	abandoned, err := net.Dial("tcp", d.http)
	s.must(err)
	defer abandoned.Close()
	fmt.Fprintf(abandoned, "GET /%d HTTP/1.1\r\nHost: %s\r\n\r\n", random.IntN(100), shopHost)
	if way := random.IntN(4); way < 3 {
		conn, dialErr := client.Dial(s.Context(), []string{s.socket(d.name), d.tcp(), d.udp()}[way])
		s.must(dialErr)
		defer conn.Close()
		_, err = conn.Get(ndn.MustParseName("/video/"+file), out, nil)
		s.must(errors.Join(conn.SendInterest(ndn.Interest{Name: ndn.MustParseName(fmt.Sprint("/video/none/", random.Uint64()))}), conn.Flush()))
	} else {
		request, _ := http.NewRequest(http.MethodGet, "http://"+d.http+"/"+file, nil)
		request.Host = shopHost
		response, sendErr := plainTransport.RoundTrip(request)
		s.must(sendErr)
		defer response.Body.Close()
		_, err = io.Copy(struct{ io.Writer }{out}, response.Body)
	}
	if err != nil || out.String() != want {
		s.Errorf("file %s at %s: got %d of %d bytes: %v: %.200q", file, d.name, out.Len(), len(want), err, out.String())
	}
}
