package sitetest

import (
	"net/http"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

var (
	// longPart and deepPath each make a URL too long for its name to spell it out.
	longPart = strings.Repeat("x", 400)
	deepPath = strings.Repeat("/d", 40)
)

var twoPartitions = withNodes(
	daemontest.Node{Name: edge, Partition: "west"},
	daemontest.Node{Name: otherEdge, Partition: "east"},
	daemontest.Node{Name: egress, Partition: "east"},
)

// layouts are CDNs whose nodes have the usual names.
var layouts = map[string][]option{
	"one egress":     nil,
	"two partitions": {twoPartitions},
}

// editable is a site with a fresh page, which answers every method but GET with the given reply.
func editable(body string, edit http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodGet {
			edit(w, r)
			return
		}
		page(body, fresh)(w, r)
	}
}

func TestAPurgeReachesEveryCopy(t *testing.T) {
	type purge struct{ target, pattern string }
	eachCase(t, map[string]purge{
		"a file":                      {"/img/a.png", "/img/a.png"},
		"a directory":                 {"/img/icons/a.png", "/img/"},
		"the whole site":              {"/img/a.png", "/"},
		"a file with any query":       {"/img/a.png?size=2", "/img/a.png"},
		"a file with a long query":    {"/img/a.png?" + longPart, "/img/a.png"},
		"a stem":                      {"/img/logo-2.png", "/img/logo*"},
		"a stem of a long name":       {"/img/logo-" + longPart, "/img/logo*"},
		"a long stem":                 {"/img/" + longPart + "-2.png", "/img/" + longPart + "*"},
		"a long name":                 {"/img/" + longPart, "/img/" + longPart},
		"a long directory":            {"/img/" + longPart + "/a.png", "/img/" + longPart + "/"},
		"a deep directory":            {deepPath + "/a.png", deepPath + "/"},
		"a doubled slash":             {"/img//icons/a.png", "/img/icons/"},
		"a doubled slash in the URL":  {"/img/icons/a.png", "/img//icons/"},
		"a dot segment":               {"/img/./icons/a.png", "/img/icons/"},
		"a way round another folder":  {"/css/../img/a.png", "/img/"},
		"a letter written as escaped": {"/%69mg/a.png", "/img/"},
	}, func(t *testing.T, p purge) {
		subtests(t, layouts, func(t *testing.T, layout []option) {
			c := start(t, page("old", fresh), layout...)
			c.wantEverywhere(p.target, "old")
			c.web.become(page("new", fresh))
			c.purge(p.pattern)
			c.wantEverywhere(p.target, "new")
		})
	})
}

func TestAPurgeLeavesOtherURLsAlone(t *testing.T) {
	t.Parallel()
	others := []string{"/", "/img2/a.png", "/css/img/a.png", "/css/" + longPart}
	c := start(t, page("old", fresh))
	for _, target := range others {
		c.get(target).want("old")
	}
	c.purge("/img/")
	for _, target := range others {
		c.wantEverywhere(target, "old")
	}
	c.web.wantRequests(len(others))
}

// invalidations are the ways to tell the CDN that /doc has changed. The site must accept a PUT.
var invalidations = map[string]func(*cdn){
	"a purge": func(c *cdn) { c.purge("/doc") },
	"a PUT":   func(c *cdn) { c.send(http.MethodPut, "/doc", "new").want("done") },
}

func TestAnInvalidationCoversEveryVariantAndScheme(t *testing.T) {
	eachCase(t, invalidations, func(t *testing.T, invalidate func(*cdn)) {
		visitors := []string{"Accept-Language: de", "Accept-Language: fr", "X-Forwarded-Proto: https"}
		c := start(t, page("old", fresh, "Vary: Accept-Language"))
		for _, visitor := range visitors {
			c.wantEverywhere("/doc", "old", visitor)
		}
		c.web.become(editable("new", page("done")))
		invalidate(c)
		for _, visitor := range visitors {
			c.wantEverywhere("/doc", "new", visitor)
		}
	})
}

func TestAnInvalidatedPageIsNotServedStale(t *testing.T) {
	eachCase(t, invalidations, func(t *testing.T, invalidate func(*cdn)) {
		c := start(t, page("old", fresh, aged, ifError))
		c.wantEverywhere("/doc", "old")
		c.web.become(inTurn(page("done"), hangUp))
		invalidate(c)
		c.web.become(answer(http.StatusServiceUnavailable, "down"))
		for _, node := range everyNode {
			c.at(node).get("/doc").wantStatus(http.StatusServiceUnavailable)
		}
	})
}

func TestAReplyThatAnInvalidationOvertookIsNotKept(t *testing.T) {
	eachCase(t, invalidations, func(t *testing.T, invalidate func(*cdn)) {
		held := make(gate)
		c := start(t, inTurn(held.before(page("old", fresh)), editable("new", page("done"))))
		early := c.join(otherEdge, "/doc")
		c.web.awaitRequests(1)
		invalidate(c)
		late := []*call{c.join(otherEdge, "/doc"), c.join(edge, "/doc")}
		held.open()
		early.finish().wantUnmixed("old", "new")
		for _, waiting := range late {
			waiting.finish().want("new")
		}
		c.wantEverywhere("/doc", "new")
	})
}

func TestAnInvalidationReachesCopiesThatTheEgressHasForgotten(t *testing.T) {
	eachCase(t, invalidations, func(t *testing.T, invalidate func(*cdn)) {
		c := start(t, page("old", fresh))
		c.wantEverywhere("/doc", "old")
		c.Restart(egress)
		c.web.become(editable("new", page("done")))
		c.client = c.at(egress)
		invalidate(c)
		c.wantEverywhere("/doc", "new")
	})
}

func TestAnUnsafeRequestInvalidatesEveryCopy(t *testing.T) {
	type edit struct {
		method, target string
		// changed is the URL whose copies must go, and reply has the header lines of the answer to the edit.
		changed string
		reply   []string
	}
	eachCase(t, map[string]edit{
		"PUT":               {http.MethodPut, "/doc", "/doc", nil},
		"POST":              {http.MethodPost, "/doc?id=1", "/doc?id=1", nil},
		"DELETE":            {http.MethodDelete, "/doc", "/doc", nil},
		"an unknown method": {"PUBLISH", "/doc", "/doc", nil},
		"a long URL":        {http.MethodPut, "/" + longPart, "/" + longPart, nil},
		"Location":          {http.MethodPost, "/edit", "/doc", []string{"Location: http://" + host + "/doc"}},
		"Content-Location":  {http.MethodPost, "/wiki/edit", "/wiki/doc", []string{"Content-Location: doc"}},
	}, func(t *testing.T, e edit) {
		subtests(t, layouts, func(t *testing.T, layout []option) {
			c := start(t, page("old", fresh), layout...)
			c.at(otherEdge).get(e.changed).want("old")
			c.at(egress).get(e.changed).want("old")
			c.web.become(editable("new", page("done", e.reply...)))
			c.send(e.method, e.target, "new").want("done")
			c.wantEverywhere(e.changed, "new")
		})
	})
}

func TestARequestThatChangesNothingInvalidatesNothing(t *testing.T) {
	type request struct {
		method, target string
		reply          http.HandlerFunc
	}
	eachCase(t, map[string]request{
		"a refused PUT":          {http.MethodPut, "/wiki/doc", answer(http.StatusForbidden, "no")},
		"OPTIONS":                {http.MethodOptions, "/wiki/doc", page("")},
		"a POST to the parent":   {http.MethodPost, "/wiki", page("done")},
		"another site's address": {http.MethodPost, "/edit", page("done", "Location: http://other.example/wiki/doc")},
	}, func(t *testing.T, r request) {
		c := start(t, editable("old", r.reply))
		c.wantEverywhere("/wiki/doc", "old")
		c.send(r.method, r.target, "")
		c.wantEverywhere("/wiki/doc", "old")
		c.web.wantRequests(2)
	})
}
