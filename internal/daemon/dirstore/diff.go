package dirstore

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/directory"
)

// describe returns each part of a directory as its fields in JSON, by a label such as "node sea".
func describe(d *directory.Directory) map[string]string {
	parts := map[string]string{}
	if d == nil {
		return parts
	}
	add := func(label string, part any) {
		encoded, _ := json.Marshal(part) // every field can be encoded
		parts[label] = string(encoded)
	}
	settings := *d
	settings.Nodes, settings.Origins, settings.Epoch, settings.Heartbeat = nil, nil, 0, 0
	add("settings", struct {
		directory.Directory
		Epoch     string `json:"epoch"`
		Heartbeat string `json:"heartbeat"`
	}{settings, d.Epoch.String(), d.Heartbeat.String()})
	for _, node := range d.Nodes {
		add("node "+node.Name, node)
	}
	for _, origin := range d.Origins {
		add("origin "+origin.Prefix.String(), readable(origin))
	}
	return parts
}

// readable returns an origin whose JSON has its rules' lifetimes with units rather than in nanoseconds.
func readable(origin directory.Origin) any {
	type readableRule struct {
		directory.Rule
		TTL string `json:"ttl,omitempty"`
	}
	rules := make([]readableRule, len(origin.Rules))
	for i, rule := range origin.Rules {
		rules[i].Rule = rule
		if rule.TTL != 0 {
			rules[i].TTL = rule.TTL.String()
		}
	}
	return struct {
		directory.Origin
		Rules []readableRule `json:"rules,omitempty"`
	}{origin, rules}
}

// Diff returns a line for each thing that is added (+), removed (-) or changed (~). Before may be nil.
func Diff(before, after *directory.Directory) (lines []string) {
	was, is := describe(before), describe(after)
	for _, label := range keysOfBoth(was, is) {
		switch {
		case was[label] == "":
			lines = append(lines, "+ "+label)
		case is[label] == "":
			lines = append(lines, "- "+label)
		case was[label] != is[label]:
			lines = append(lines, fmt.Sprintf("~ %s: %s", label, changedFields(was[label], is[label])))
		}
	}
	return lines
}

func keysOfBoth[V any](a, b map[string]V) []string {
	return slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(a)), maps.Keys(b)))))
}

func changedFields(before, after string) string {
	var was, is map[string]json.RawMessage
	_, _ = json.Unmarshal([]byte(before), &was), json.Unmarshal([]byte(after), &is) // describe made both
	var changes []string
	for _, key := range keysOfBoth(was, is) {
		if old, now := cmp.Or(string(was[key]), "none"), cmp.Or(string(is[key]), "none"); old != now {
			changes = append(changes, fmt.Sprintf("%s %s -> %s", key, old, now))
		}
	}
	return strings.Join(changes, ", ")
}
