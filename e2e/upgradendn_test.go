package e2e

import (
	"fmt"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/ndn"
)

// This file has the checks of a fleet that NDN clients make.

// publish puts a file at the NDN origin and returns its name.
func (f *fleet) publish(strategy, file string, size int) string {
	name := "/video/" + strategy + "/" + file
	f.write(fileOf(name), "%s", textOf(name, size))
	return name
}

func fileOf(name string) string { return "files" + strings.TrimPrefix(name, "/video") }

// textOf returns bytes that differ for each name, and between any two places in them.
func textOf(name string, size int) string {
	var text strings.Builder
	for text.Len() < size {
		fmt.Fprintf(&text, "%-100s%d\n", name, text.Len())
	}
	return text.String()[:size]
}

// download checks a published file at a node. It runs in this process, since a test makes thousands.
func (f *fleet) download(at *daemon, name string) {
	f.Helper()
	var got strings.Builder
	_, err := f.conns[at].Get(ndn.MustParseName(name), &got, nil)
	if err != nil || got.String() != f.read(fileOf(name)) {
		f.Fatalf("%s at %s: got %d bytes that are not the file's: %v", name, at.label(), got.Len(), err)
	}
}

// checkAnnouncements has each node read a content of its own until all the others know that it is hot there.
func (f *fleet) checkAnnouncements() {
	hotAt := map[*daemon]string{}
	for _, d := range f.nodes {
		hotAt[d] = f.publish("c-strategy", f.newName(), 1000)
	}
	for _, announcer := range f.nodes {
		for _, listener := range f.others(announcer) {
			f.eventually(fmt.Sprintf("%s to hear the announcement of %s", listener.label(), announcer.label()), func() bool {
				for d, name := range hotAt {
					f.download(d, name)
				}
				return slices.Contains(listener.locate(hotAt[announcer]).Hot, announcer.name)
			})
		}
	}
}

// handover is one assignment of roles: what the first node has read, the second must get without the origin.
type handover struct {
	strategy          string
	rp, first, second *daemon
	// waiting are the contents that only the first has read, the oldest first.
	waiting []string
}

// checkCopiesAreShared tells a CDN from three nodes that do not understand each other. Those would deliver
// every download too, because each strategy falls back to the origin.
func (f *fleet) checkCopiesAreShared() {
	var handovers []*handover
	for strategy := range cdnStrategies {
		for _, rp := range f.nodes {
			for _, first := range f.nodes {
				for _, second := range f.others(first) {
					handovers = append(handovers, &handover{strategy: strategy, rp: rp, first: first, second: second})
				}
			}
		}
	}
	// A tracker hears of a copy a moment after it is made, and an edge remembers a "nobody has it" for long.
	// So each try takes a new content, and tries that follow a failure take ever older ones.
	for _, h := range handovers {
		f.readAtFirst(h)
	}
	for _, h := range handovers {
		what := fmt.Sprintf("%s to share a copy from %s to %s, with %s as RP", h.strategy, h.first.label(), h.second.label(), h.rp.label())
		f.eventually(what, func() bool {
			if f.readAtSecond(h) {
				return true
			}
			f.readAtFirst(h)
			f.readAtFirst(h)
			return false
		})
	}
}

func (f *fleet) readAtFirst(h *handover) {
	const threeSegments = 20_000
	file := f.newNameAt(h.rp, "/video/"+h.strategy+"/")
	name := f.publish(h.strategy, file, threeSegments)
	f.download(h.first, name)
	h.waiting = append(h.waiting, name)
}

// readAtSecond downloads the oldest waiting content, and reports whether the CDN had all its segments.
func (f *fleet) readAtSecond(h *handover) (shared bool) {
	name := h.waiting[0]
	h.waiting = h.waiting[1:]
	if inUse := h.second.locate(name).Strategy; inUse != h.strategy {
		f.Fatalf("%s uses %s for %s", h.second.label(), inUse, name)
	}
	before := h.second.status().Answers["origin"]
	f.download(h.second, name)
	return h.second.status().Answers["origin"] == before
}

// checkLargeDownloads reads files that are long enough to be spread over several RPs.
func (f *fleet) checkLargeDownloads() {
	for strategy := range cdnStrategies {
		name := f.publish(strategy, f.newName(), 2*mib)
		for _, d := range f.nodes {
			f.download(d, name)
		}
	}
}

// checkOwnClients downloads with the `get` of each node's own version.
func (f *fleet) checkOwnClients() {
	name := f.publish("c-strategy", f.newName(), 100_000)
	for _, d := range f.nodes {
		if f.run(d.name, d.program, "get", name) != f.read(fileOf(name)) {
			f.Errorf("%s at %s differs from the file", name, d.label())
		}
	}
}
