package e2e

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"testing"
)

// cacheTestsThatMayFail are those that docs/http.md explains. Every other test of the suite must pass.
var cacheTestsThatMayFail = []string{
	// These are required tests.
	"304-etag-update-response-ETag",
	"304-etag-update-response-Set-Cookie",
	"304-etag-update-response-Set-Cookie2",
	"age-parse-prefix",
	"headers-store-Set-Cookie",
	"headers-store-Set-Cookie2",
	"headers-store-Transfer-Encoding",
	"stale-close-must-revalidate",
	"stale-close-no-cache",
	"stale-close-proxy-revalidate",
	"stale-close-s-maxage=2",

	// These are optimal ones.
	"conditional-lm-fresh-no-lm",
	"method-POST",
	"other-authorization-must-revalidate",
	"other-authorization-public",
	"other-authorization-smaxage",
	"other-set-cookie",
	"partial-store-partial-complete",
	"partial-store-partial-reuse-partial",
	"partial-store-partial-reuse-partial-absent",
	"partial-store-partial-reuse-partial-byterange",
	"partial-store-partial-reuse-partial-suffix",
	"vary-normalise-lang-order",
	"vary-normalise-lang-select",
}

func TestHTTPCacheTests(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	runner, server := l.script("cache-tests.js"), l.script("node_modules/http-cache-tests/server/server.mjs")
	if !l.isolated() { // the server listens on every interface
		return
	}
	origin := l.command(context.Background(), "", "node", server)
	origin.Env = append(origin.Env, "npm_config_protocol=http", "npm_config_port=8000", "npm_config_pidfile=server.pid")
	l.awaitOutput(l.startCommand(origin), "Listening")
	c := l.planCDN(3, `origins: [{prefix: /web, host: 127.0.0.1, http: "http://127.0.0.1:8000"}]`).boot("")

	var report map[string]struct {
		Passed int
		Failed map[string]string
	}
	l.must(json.Unmarshal([]byte(l.run("", "node", "--no-warnings", runner, "http://"+c.nodes[0].http)), &report))
	for kind, wantRun := range map[string]int{"required": 157, "optimal": 86} {
		got := report[kind]
		run := got.Passed + len(got.Failed)
		t.Logf("%s: %d of %d", kind, got.Passed, run)
		if run != wantRun {
			t.Errorf("%d %s tests ran, and the suite has %d", run, kind, wantRun)
		}
		for _, id := range slices.Sorted(maps.Keys(got.Failed)) {
			if slices.Contains(cacheTestsThatMayFail, id) {
				t.Logf("  %s: %s", id, got.Failed[id])
			} else {
				t.Errorf("%s no longer passes: %s", id, got.Failed[id])
			}
		}
	}
}
