package sitetest

import (
	"maps"
	"net/http"
	"testing"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// interruption stops a download's first reply before its end. The CDN has the nodes edge, one and two, and
// the last two are its egresses.
type interruption func(c *cdn, breakConnection gate)

var interruptions = map[string]interruption{
	"the web server hangs up": func(_ *cdn, breakConnection gate) { breakConnection.open() },
	"the egresses restart": func(c *cdn, _ gate) {
		c.Stop("one")
		c.Restart("two")
		c.Restart("one")
	},
	"the egress crashes": func(c *cdn, _ gate) { c.Crash(egressOf(c, "/film")) },
}

// egressOf returns the node that would fetch a path now.
func egressOf(c *cdn, path string) (name string) {
	scope, err := c.Node(edge).Scope(c.t.Context(), "http://"+host+path)
	daemontest.Must(c.t, err)
	c.Node(edge).Inspect(func(node *core.Node) {
		name = node.View.Egresses(node.View.Origin(scope.Prefix).Entry, scope.Prefix)[0].Name
	})
	return name
}

const sentBeforeBreak = 3 * mib

// breakingOff is a server of files that sends the start of a film, and hangs up when a gate opens.
func breakingOff(film string, breakConnection gate, headers ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		setHeaders(w, with(headers, fresh, lengthOf(film), "Accept-Ranges: bytes", "Content-Type: application/octet-stream")...)
		push(w, film[:sentBeforeBreak])
		breakConnection.before(hangUp)(w, r)
	}
}

// interruptedDownload reads the start of a film, whose web server then turns into another site, and
// interrupts it. It returns the whole of what the client got.
func interruptedDownload(t *testing.T, interrupt interruption, film string, headers []string, then http.HandlerFunc) (*cdn, reply) {
	t.Helper()
	breakConnection := make(gate)
	first := breakingOff(film, breakConnection, headers...)
	nodes := withNodes(daemontest.Node{Name: edge}, daemontest.Node{Name: "one"}, daemontest.Node{Name: "two"})
	c := start(t, inTurn(first, then), nodes, withOrigin("egress: [one, two]"))
	download := c.begin(http.MethodGet, "/film", filmViewer...)
	download.wantNext(film[:2*mib])
	interrupt(c, breakConnection)
	return c, download.finish()
}

func TestAnInterruptedDownloadOfAnUnchangedFileGoesOn(t *testing.T) {
	film := noise(filmSize, 1)
	sites := map[string]http.HandlerFunc{
		"it honours ranges":             file(film, fresh, firstTag),
		"it ignores ranges":             awkwardServers["it ignores ranges"](film),
		"it shortens ranges":            awkwardServers["it shortens ranges"](film),
		"it refuses other sites' links": awkwardServers["it refuses other sites' links"](film),
	}
	eachCase(t, interruptions, func(t *testing.T, interrupt interruption) {
		subtests(t, sites, func(t *testing.T, site http.HandlerFunc) {
			_, got := interruptedDownload(t, interrupt, film, []string{firstTag}, site)
			got.want(film)
		})
	})
}

// Here the client has had every byte that was sent, so the break comes in a chunk that it is reading.
func TestADownloadGoesOnFromTheMiddleOfAChunk(t *testing.T) {
	eachCase(t, edgeAndEgress, func(t *testing.T, node string) {
		film := noise(filmSize, 1)
		breakConnection := make(gate)
		c := start(t, inTurn(breakingOff(film, breakConnection, firstTag), file(film, fresh, firstTag)))
		download := c.at(node).begin(http.MethodGet, "/film")
		download.wantNext(film[:sentBeforeBreak])
		breakConnection.open()
		download.finish().want(film)
	})
}

func TestAnInterruptedDownloadOfAChangedFileIsNotMixed(t *testing.T) {
	before := noise(filmSize, 1)
	after := noise(filmSize, 2)
	changes := maps.Clone(replacements)
	changes["the same ETag and day"] = [2][]string{{firstTag, inMarch}, {firstTag, inMarch}}
	eachCase(t, interruptions, func(t *testing.T, interrupt interruption) {
		subtests(t, changes, func(t *testing.T, headers [2][]string) {
			c, got := interruptedDownload(t, interrupt, before, headers[0], file(after, with(headers[1], fresh)...))
			got.wantUnmixed(before)
			c.get("/film", filmViewer...).want(after)
		})
	})
}
