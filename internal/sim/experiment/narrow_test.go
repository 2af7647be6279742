package experiment

import (
	"os"
	"path/filepath"
	"testing"
)

var narrowNetworks = map[string]string{
	"short queues": `
base: abilene
queue: 20`,
	"long queues": `
base: abilene
bandwidth: 50Mbps
queue: 2000`,
	"one slow link": `
sites: [{name: city}, {name: island}]
links: [{between: [city, island], delay: 15ms, bandwidth: 4Mbps, queue: 24}]
origin_at: city
edges: [island]
rate: 5`,
	"nodes without consumers behind thin links": `
sites: [{name: home}, {name: left}, {name: right}, {name: farm1}, {name: farm2}]
links:
  - {between: [home, left], delay: 8ms}
  - {between: [home, right], delay: 6ms}
  - {between: [left, farm1], delay: 3ms, bandwidth: 1.5Mbps}
  - {between: [right, farm2], delay: 4ms, bandwidth: 512kbps}
origin_at: home
edges: [left, right]`,
	"consumers behind thin links": `
sites: [{name: exchange}, {name: town}, {name: shop1}, {name: shop2}, {name: shop3}]
links:
  - {between: [exchange, town], delay: 4ms, bandwidth: 20Mbps}
  - {between: [town, shop1], delay: 1ms, bandwidth: 4Mbps}
  - {between: [town, shop2], delay: 3ms, bandwidth: 2Mbps}
  - {between: [exchange, shop3], delay: 5ms, bandwidth: 4Mbps}
queue: 80
origin_at: exchange
edges: [shop*]
rate: 6`,
	"queues shorter than a consumer's window": `
topology: random 20
bandwidth: 10Mbps
queue: 10
rate: 2`,
}

func TestCStrategyDoesNoHarmOnNarrowNetworks(t *testing.T) {
	if testing.Short() {
		t.Skip("slow under the race detector")
	}
	for title, text := range narrowNetworks {
		t.Run(title, func(t *testing.T) {
			file := filepath.Join(t.TempDir(), "narrow.yaml")
			if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			results := run(t, scenario(t, file, "strategies=c-strategy,best-route", "downloads=200"), 1, 2)
			ours, theirs := results[0], results[1]
			load, time := ours.OriginInterests/theirs.OriginInterests, ours.MeanDownloadMS/theirs.MeanDownloadMS
			t.Logf("%.2f of best-route's origin load, %.2f of its time, %v failed", load, time, ours.FailedDownloads)
			if load > 1.05 || time > 1.05 || ours.FailedDownloads > 0 {
				t.Fail()
			}
		})
	}
}

// The RPs have no consumers, so they measure only the origins. Their own links are wide.
func TestOriginsBehindOneThinLinkDoNotMakeTheRPsLookThin(t *testing.T) {
	file := filepath.Join(t.TempDir(), "depot.yaml")
	err := os.WriteFile(file, []byte(`
sites: [{name: depot}, {name: hub}, {name: edge1}, {name: edge2}, {name: cache1}, {name: cache2}, {name: cache3}]
links:
  - {between: [depot, hub], delay: 12ms, bandwidth: 4Mbps}
  - {between: [hub, edge1], delay: 2ms}
  - {between: [hub, edge2], delay: 3ms}
  - {between: [hub, cache1], delay: 1ms}
  - {between: [hub, cache2], delay: 2ms}
  - {between: [hub, cache3], delay: 2ms}
origin_at: depot
edges: [edge*]
cache_packets: 700
rate: 4
downloads: 500
strategies: c-strategy`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	one := run(t, scenario(t, file, "origins=1", "contents=80"), 1)[0]
	two := run(t, scenario(t, file, "origins=2", "contents=40"), 1)[0]
	if two.OriginInterests > 1.3*one.OriginInterests {
		t.Errorf("one origin got %v Interests, and two with the same contents %v", one.OriginInterests, two.OriginInterests)
	}
}
