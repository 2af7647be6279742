package e2e

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"testing"
)

func TestHTTPCacheTests(t *testing.T) {
	l := newLab(t)
	runner, server := l.script("cache-tests.js"), l.script("node_modules/http-cache-tests/server/server.mjs")
	if testing.Short() {
		t.Skip("its lifetimes of a second or two are too short for the race detector")
	} else if !l.isolated() { // the server listens on every interface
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
	for kind, want := range map[string][2]int{"required": {145, 157}, "optimal": {65, 86}} {
		got := report[kind]
		if t.Logf("%s: %d of %d", kind, got.Passed, got.Passed+len(got.Failed)); got.Passed < want[0] || got.Passed+len(got.Failed) != want[1] {
			t.Fail()
		}
		for _, id := range slices.Sorted(maps.Keys(got.Failed)) {
			t.Logf("  %s: %s", id, got.Failed[id])
		}
	}
}
