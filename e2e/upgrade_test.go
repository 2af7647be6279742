package e2e

import (
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"slices"
	"syscall"
	"testing"

	"github.com/icdn-go/icdn/internal/client"
)

// cdnStrategies gives each CDN strategy's parameters. With its default rate, swarm would keep no copy
// of a content that is read once.
var cdnStrategies = map[string]string{"c-strategy": "", "routed": "", "nearest-replica": "", "swarm": "min-rate=0.00001"}

// fleet is a CDN of three nodes that runs every strategy at once, each on prefixes of its own:
//
//	/video/<strategy>          files at an NDN origin
//	/web/<strategy>/<egress>   a web site, served as <egress>.<strategy>.example through that one egress
type fleet struct {
	*cdn
	web   *webOrigin
	conns map[*daemon]*client.Conn
	names int // how many have been made up
}

// The nodes are replaced in the order n0, n1, n2. Every check gives every node every role, so the two
// mixed fleets between them have old and new on each side of each exchange.
func TestARollingUpgradeFromARelease(t *testing.T) {
	parallelUnlessRace(t)
	forEachRelease(t, func(t *testing.T, r release) {
		old := newLab(t).programOf(r)
		for _, scheme := range []string{"udp", "tcp"} {
			t.Run(scheme, func(t *testing.T) {
				t.Parallel()
				f := startFleet(newLab(t), old, scheme)
				for _, d := range f.nodes {
					f.upgrade(d)
					f.check()
				}
			})
		}
	})
}

// starAround returns an underlay in which the edges reach an origin only through the hub.
func starAround(hub, origin string, edges ...string) string {
	text := fmt.Sprintf("underlay:\n  sites: [{name: %s, regional: true}, {name: store, origins: %q}]\n  links:\n", hub, origin)
	for _, site := range append(edges, "store") {
		text += fmt.Sprintf("    - {from: %s, to: %s}\n", site, hub)
	}
	return text
}

func siteHost(strategy, egress string) string { return egress + "." + strategy + ".example" }

func startFleet(l *lab, program, scheme string) *fleet {
	l.write("files/film", "")
	origin := l.origin("origin")
	web := newWebOrigin()
	server := httptest.NewServer(web)
	l.Cleanup(server.Close)

	origins := fmt.Sprintf("origins:\n  - {prefix: /video, addresses: %q}\n", origin.udp())
	settings := "directory: network.yaml\nstrategies:\n"
	for strategy, parameters := range cdnStrategies {
		settings += fmt.Sprintf("  /video/%[1]s: %[1]s %[2]s\n  /web/%[1]s: %[1]s %[2]s\n", strategy, parameters)
		for _, egress := range []string{"n0", "n1", "n2"} {
			origins += fmt.Sprintf("  - {prefix: /web/%s/%s, host: %s, http: %q, egress: %[2]s}\n", strategy, egress, siteHost(strategy, egress), server.URL)
		}
	}
	// Only routed's origin has a place in the underlay, so no other strategy finds a copy by following it.
	// With n1 as the hub, first a new edge asks an old hub, and then an old edge asks a new one.
	origins += fmt.Sprintf("  - {prefix: /video/routed, addresses: %q}\n", origin.tcp())
	underlay := starAround("n1", origin.tcp(), "n0", "n2")

	// The epoch is short for quick announcements, and the heartbeat is long so that a busy node is not taken for dead.
	c := l.planCDN(3, "epoch: 1s\nheartbeat: 500ms\n"+origins+underlay)
	for _, d := range c.nodes {
		address := fmt.Sprintf("%s://127.0.0.1:%d", scheme, d.port)
		l.run("", program, "directory", "add-node", "network.yaml", d.name, "address="+address)
	}
	f := &fleet{cdn: c, web: web, conns: map[*daemon]*client.Conn{}}
	for _, d := range f.nodes {
		d.configure(settings).bootProgram(program)
		f.conns[d] = f.dial(f.socket(d.name))
	}
	f.awaitAgreement()
	return f
}

// upgrade replaces a node with today's code while another node is in the middle of a download.
func (f *fleet) upgrade(d *daemon) {
	f.Logf("upgrading %s", d.name)
	reader := f.others(d)[0]
	film := f.randomFile("files/film", 4*mib+slices.Index(f.nodes, d))
	f.purge(reader, "/video/film")
	f.getInterrupted(reader, film, func() {
		if code := d.stop(syscall.SIGTERM); code != 0 {
			f.Errorf("%s exited with %d", d.name, code)
		}
		d.boot()
	})
	f.conns[d] = f.dial(f.socket(d.name))
	f.awaitAgreement()
}

// check ends the test at the first kind of traffic that fails, since the later ones would only repeat the cause.
func (f *fleet) check() {
	for _, check := range []func(){
		f.checkAnnouncements, f.checkCopiesAreShared, f.checkLargeDownloads, f.checkOwnClients,
		f.checkSmallObjects, f.checkLargeObjects, f.checkRelayedRequests, f.checkPurges,
	} {
		check()
		if f.Failed() {
			f.FailNow()
		}
	}
}

func (f *fleet) others(d *daemon) []*daemon {
	return slices.DeleteFunc(slices.Clone(f.nodes), func(other *daemon) bool { return other == d })
}

// label names a node with its version, for messages.
func (d *daemon) label() string {
	if d.program == "icdnd" {
		return "new " + d.name
	}
	return "old " + d.name
}

// newName returns a last component that has not been used, so that no cache has it.
func (f *fleet) newName() string {
	f.names++
	return fmt.Sprint(f.names)
}

// newNameAt returns a new last component whose RP, or tracker, is the given node in every node's view.
// The prefix is a name or a URL, and ends in a slash.
func (f *fleet) newNameAt(rp *daemon, prefix string) string {
	f.Helper()
	var name string
	f.eventually(fmt.Sprintf("the nodes to agree that %s is the RP of a name under %s", rp.label(), prefix), func() bool {
		const triesAtOnce = 10
		for range triesAtOnce {
			name = f.newName()
			disagrees := func(d *daemon) bool { return !slices.Equal(d.locate(prefix+name).RPs, []string{rp.name}) }
			if !slices.ContainsFunc(f.nodes, disagrees) {
				return true
			}
		}
		return false
	})
	return name
}

// purge has a node purge a name or URL, and expects every node to confirm.
func (f *fleet) purge(at *daemon, what string) {
	f.Helper()
	admin := &daemon{lab: f.lab, name: at.name, program: at.program, http: at.admin}
	var report struct{ Confirmed []string }
	f.must(json.Unmarshal([]byte(f.request(admin, "localhost", "POST /api/purge?name="+what, nil)), &report))
	if len(report.Confirmed) != len(f.nodes) {
		f.Fatalf("only %v confirmed a purge at %s", report.Confirmed, at.label())
	}
}
