package dirstore

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/goccy/go-yaml/lexer"
	"github.com/goccy/go-yaml/token"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/textfile"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

// outline says where the keys of a directory's file stand. It calls a node, an origin or a rule by its name,
// prefix or path, so that a key means the same after its list has changed.
type outline struct {
	lineOf map[string]int
	// keyAt has the outermost key that starts on each line.
	keyAt map[int]string
}

func outlineOf(text []byte) (outline, error) {
	var d directory.Directory
	source, err := yamlfile.Parse("", text, &d)
	if err != nil {
		return outline{}, err
	}
	names := itemNames(&d)
	o := outline{lineOf: map[string]int{}, keyAt: map[int]string{}}
	lines := source.Lines()
	delete(lines, "")
	// A key sorts before the keys within it.
	for _, key := range slices.Sorted(maps.Keys(lines)) {
		named := withName(key, names)
		o.lineOf[named] = lines[key]
		if o.keyAt[lines[key]] == "" {
			o.keyAt[lines[key]] = named
		}
	}
	return o, nil
}

// itemNames returns a lasting name for each numbered node, origin and rule. The names have no dot or bracket.
func itemNames(d *directory.Directory) map[string]string {
	names := map[string]string{}
	for i, node := range d.Nodes {
		names[fmt.Sprintf("nodes[%d]", i)] = fmt.Sprintf("node %x", node.Name)
	}
	for i, origin := range d.Origins {
		name := fmt.Sprintf("origin %x", origin.Prefix.String())
		names[fmt.Sprintf("origins[%d]", i)] = name
		for j, rule := range origin.Rules {
			names[fmt.Sprintf("origins[%d].rules[%d]", i, j)] = fmt.Sprintf("%s rule %x", name, rule.Path)
		}
	}
	return names
}

// namesItem reports whether a key starts with one of the itemNames.
func namesItem(key string) bool { return strings.Contains(key, " ") }

func parentOf(key string) string { return key[:max(strings.LastIndexAny(key, ".["), 0)] }

func withName(key string, names map[string]string) string {
	for item := key; item != ""; item = parentOf(item) {
		if name := names[item]; name != "" {
			return name + key[len(item):]
		}
	}
	return key
}

// nearestLine returns the line of a key or else of what holds it. That is 0 for an item that has been removed.
func (o outline) nearestLine(key string) int {
	for key != "" && o.lineOf[key] == 0 {
		key = parentOf(key)
	}
	return o.lineOf[key]
}

// nextKey returns the first key from a line on, or "" if there is none up to the last line.
func (o outline) nextKey(line, last int) string {
	for line < last && o.keyAt[line] == "" {
		line++
	}
	return o.keyAt[line]
}

// withComments returns a directory's new text with the comments of its old one. A comment stays beside or above
// its key, and goes when its node, origin or rule does. If either text is not a directory, it adds nothing.
func withComments(text, old []byte) []byte {
	oldText, err := textfile.Decode("", old)
	if err != nil || !strings.Contains(oldText, "#") {
		return text
	}
	was, oldErr := outlineOf(old)
	is, newErr := outlineOf(text)
	if oldErr != nil || newErr != nil {
		return text
	}
	lastOldLine := strings.Count(oldText, "\n") + 1
	lines := strings.Split(string(text), "\n") // the last is empty
	above, beside := map[int][]string{}, map[int]string{}
	for _, t := range lexer.Tokenize(strings.ReplaceAll(oldText, "\r\n", "\n")) {
		if t.Type != token.CommentType {
			continue
		}
		comment := "#" + strings.TrimRight(t.Value, " \t")
		key := was.nextKey(t.Position.Line, lastOldLine)
		line := is.nearestLine(key)
		switch {
		case key == "":
			above[len(lines)] = append(above[len(lines)], comment)
		case line == 0 && !namesItem(key):
			above[1] = append(above[1], comment) // its setting is at the default, and is no longer written
		case line == 0:
		case was.keyAt[t.Position.Line] != "":
			beside[line] += " " + comment
		default:
			above[line] = append(above[line], comment)
		}
	}
	var result strings.Builder
	for i, line := range lines {
		indent := line[:len(line)-len(strings.TrimLeft(line, " "))]
		for _, comment := range above[i+1] {
			result.WriteString(indent + comment + "\n")
		}
		if i < len(lines)-1 {
			result.WriteString(line + beside[i+1] + "\n")
		}
	}
	return []byte(result.String())
}
