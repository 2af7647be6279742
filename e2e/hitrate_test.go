package e2e

import (
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

var hitRuns = flag.Int("hits", 0, "run TestHitsBesideNginx, with this many runs of wrk for each server and size")

// hitRateNginx is a caching proxy. It takes the address of the web server, and its own.
const hitRateNginx = `daemon off;
user root;
worker_processes 2;
pid nginx.pid;
error_log stderr error;
events { worker_connections 1024; }
http {
    access_log off;
    sendfile on;
    keepalive_requests 1000000;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    proxy_cache_path cache keys_zone=objects:8m use_temp_path=off;
    server {
        location / {
            proxy_pass %s;
            proxy_cache objects;
        }
        listen %s;
    }
}
`

var wrkTotal = regexp.MustCompile(`(?s)(\d+) requests in .*Requests/sec: *([\d.]+)`)

// webCache is a server under load, with what each run has measured.
type webCache struct {
	address string
	pid     int
	// rates are hits a second, and costs the CPU microseconds of server and wrk for one hit.
	rates, costs []float64
}

// TestHitsBesideNginx prints the table of cache hits in docs/performance.md. It judges no speed, and fails
// only if a reply was not a hit. Run it without -race:
//
//	go test ./e2e -v -run HitsBesideNginx -hits 5
func TestHitsBesideNginx(t *testing.T) {
	if *hitRuns <= 0 {
		t.Skip("give -hits the number of runs")
	}
	s := planSite(t, 1, "")
	s.need("nginx", "wrk")
	if _, err := os.Stat("/proc/self/stat"); err != nil {
		t.Skip("CPU time is read from /proc")
	}
	node := s.nodes[0]
	s.write(node.name+".yaml", "name: %s\ndirectory: network.yaml\nadmin: %s\nhttp: %s\naccess_log: \"off\"\nlisten: [%q]\n",
		node.name, node.admin, node.http, s.socket(node.name))
	node.boot()
	nginxAddress := fmt.Sprint("127.0.0.1:", s.port())
	s.write("nginx.conf", hitRateNginx, s.server.URL, nginxAddress)
	nginxProcess := s.start("", "nginx", "-p", s.dir, "-c", s.path("nginx.conf"))
	defer nginxProcess.stop(syscall.SIGTERM) // SIGKILL would leave its workers behind.

	table := "| Object | nginx | icdnd | Ratio | nginx, CPU µs | icdnd, CPU µs | Ratio |\n|---|---|---|---|---|---|---|\n"
	for _, object := range []struct {
		name string
		size int
	}{{"10 KiB", 10 << 10}, {"10 MiB", 10 * mib}} {
		path := fmt.Sprint("/", object.size)
		s.file(path, holding(s.randomFile("object", object.size)))
		nginx := &webCache{address: nginxAddress, pid: nginxProcess.cmd.Process.Pid}
		icdnd := &webCache{address: node.http, pid: node.cmd.Process.Pid}
		s.eventually("both caches to have the object", func() bool { return nginx.serves(path, object.size) && icdnd.serves(path, object.size) })
		asked := s.requests.Load()
		for range *hitRuns {
			nginx.measure(s.lab, path)
			icdnd.measure(s.lab, path)
		}
		if misses := s.requests.Load() - asked; misses > 0 {
			t.Errorf("%s: %d requests reached the web server", object.name, misses)
		}
		t.Logf("%s, hits a second in each run: nginx %.0f, icdnd %.0f", object.name, nginx.rates, icdnd.rates)
		table += fmt.Sprintf("| %s | %.0f | %.0f | %.2f | %.1f | %.1f | %.2f |\n", object.name,
			middle(nginx.rates), middle(icdnd.rates), middle(icdnd.rates)/middle(nginx.rates),
			middle(nginx.costs), middle(icdnd.costs), middle(icdnd.costs)/middle(nginx.costs))
	}
	t.Log("medians; CPU time is that of the server and wrk together for one hit\n" + table)
}

func middle(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func (c *webCache) serves(path string, size int) bool {
	request, err := http.NewRequest(http.MethodGet, "http://"+c.address+path, nil)
	if err != nil {
		return false
	}
	request.Host = shopHost
	response, err := plainTransport.RoundTrip(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	got, err := io.Copy(io.Discard, response.Body)
	return err == nil && got == int64(size)
}

func (c *webCache) measure(l *lab, path string) {
	before := cpuTimeOfTree(l, c.pid)
	wrk := l.start("", "wrk", "-t1", "-c32", "-d3s", "--timeout", "10s", "-H", "Host: "+shopHost, "http://"+c.address+path)
	<-wrk.done
	report := wrk.output()
	total := wrkTotal.FindStringSubmatch(report)
	if total == nil || strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		l.Fatalf("wrk printed:\n%s", report)
	}
	hits, _ := strconv.ParseFloat(total[1], 64)
	rate, _ := strconv.ParseFloat(total[2], 64)
	spent := cpuTimeOfTree(l, c.pid) - before + wrk.cmd.ProcessState.UserTime() + wrk.cmd.ProcessState.SystemTime()
	c.rates = append(c.rates, rate)
	c.costs = append(c.costs, float64(spent.Microseconds())/hits)
}

// cpuTimeOfTree returns the CPU time that a process and its living children have used.
func cpuTimeOfTree(l *lab, pid int) (spent time.Duration) {
	const tick = 10 * time.Millisecond
	entries, err := os.ReadDir("/proc")
	l.must(err)
	wanted := strconv.Itoa(pid)
	for _, entry := range entries {
		stat, err := os.ReadFile("/proc/" + entry.Name() + "/stat")
		_, afterName, found := strings.Cut(string(stat), ") ")
		if err != nil || !found {
			continue
		}
		fields := strings.Fields(afterName)
		if parent := fields[1]; entry.Name() != wanted && parent != wanted {
			continue
		}
		user, _ := strconv.Atoi(fields[11])
		system, _ := strconv.Atoi(fields[12])
		spent += time.Duration(user+system) * tick
	}
	return spent
}
