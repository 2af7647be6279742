// Package yamlfile loads YAML into structs, strictly, with errors that name the file, line and key.
//
// Keys match a field's yaml tag whatever their case, and with - for _. A lone value may stand for a
// list of one. An absent or empty key leaves its field as it was, so defaults go in beforehand.
package yamlfile

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/agnivade/levenshtein"
	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"

	"github.com/icdn-go/icdn/internal/support/textfile"
)

// maxAliasNodes bounds what aliases may expand to.
const maxAliasNodes = 1 << 22

// Source remembers where each key of a loaded file stands. A nil Source knows no places.
type Source struct {
	name       string
	lines      map[string]int
	overridden []string
	anchors    map[string]ast.Node
	inAlias    int
	expanded   int
}

// Load reads a file into the struct that target points to.
func Load(path string, target any) (*Source, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, raw, target)
}

// Parse is Load for text in memory. The name is for messages.
func Parse(name string, raw []byte, target any) (*Source, error) {
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return nil, err
	}
	file, err := parser.ParseBytes([]byte(text), 0)
	if syntax, ok := errors.AsType[yaml.Error](err); ok && syntax.GetToken() != nil {
		return nil, fmt.Errorf("%s:%d: not valid YAML: %s", name, syntax.GetToken().Position.Line, syntax.GetMessage())
	} else if err != nil {
		return nil, fmt.Errorf("%s: not valid YAML: %w", name, err)
	}
	source := &Source{name: name, lines: map[string]int{}, anchors: map[string]ast.Node{}}
	for _, document := range file.Docs {
		if _, directive := document.Body.(*ast.DirectiveNode); document.Body == nil || directive {
			continue
		}
		if _, seen := source.lines[""]; seen {
			return nil, fmt.Errorf("%s:%d: a second YAML document; remove the ---", name, lineOf(document.Body))
		}
		if err := source.decode("", document.Body, reflect.ValueOf(target).Elem()); err != nil {
			return nil, err
		}
	}
	return source, nil
}

// Set applies one KEY=VALUE, where KEY may have dots and VALUE is YAML. A list needs no brackets.
func Set(assignment string, target any) error {
	key, value, ok := strings.Cut(assignment, "=")
	if !ok || value == "" {
		return fmt.Errorf("%q is not KEY=VALUE", assignment)
	}
	value = strings.NewReplacer("\r", " ", "\n", " ").Replace(value)
	var text, indent string
	for part := range strings.SplitSeq(key, ".") {
		text, indent = text+"\n"+indent+strconv.Quote(part)+":", indent+" "
	}
	if strings.Contains(value, ",") && !strings.ContainsAny(value[:1], `[{"`) {
		if _, err := Parse("", []byte(text+" ["+value+"]"), target); err == nil {
			return nil
		}
	}
	if _, err := Parse("", []byte(text+" "+value), target); err != nil {
		_, cause, _ := strings.Cut(err.Error(), " ")
		return fmt.Errorf("%s: %s", assignment, cause)
	}
	return nil
}

// Errorf returns an error about a key such as "nodes[2].address", placed at its line or, if the file
// lacks it, at its parent's.
func (s *Source) Errorf(key, format string, args ...any) error {
	err := fmt.Errorf(format, args...)
	if key != "" {
		err = fmt.Errorf("%s: %w", key, err)
	}
	if top, _, _ := strings.Cut(key, "["); s == nil || slices.Contains(s.overridden, top) {
		return err
	}
	for s.lines[key] == 0 && key != "" {
		key = key[:max(strings.LastIndexAny(key, ".["), 0)]
	}
	return fmt.Errorf("%s:%d: %w", s.name, max(s.lines[key], 1), err)
}

// Lines returns the line of each key and of each list item, such as "nodes[2].address" and "nodes[2]".
func (s *Source) Lines() map[string]int { return maps.Clone(s.lines) }

// Suggest returns a hint for a word that is not among the known ones.
func Suggest(word string, known []string) string {
	distance := func(other string) int { return levenshtein.ComputeDistance(normalize(word), normalize(other)) }
	if len(known) == 0 {
		return "there are none"
	}
	if best := slices.MinFunc(known, func(a, b string) int { return distance(a) - distance(b) }); distance(best) <= 1+len(word)/3 {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "choose from " + strings.Join(known[:min(len(known), 40)], ", ")
}

func normalize(key string) string { return strings.ReplaceAll(strings.ToLower(key), "-", "_") }

func lineOf(node ast.Node) int { return node.GetToken().Position.Line }

func join(parent, key string) string { return strings.TrimPrefix(parent+"."+key, ".") }

func (s *Source) decode(key string, node ast.Node, target reflect.Value) error {
	if s.lines[key] == 0 {
		s.lines[key] = lineOf(node)
	}
	if s.expanded += s.inAlias; s.expanded > maxAliasNodes {
		return s.Errorf(key, "aliases expand to too much")
	}
	switch n := node.(type) {
	case *ast.NullNode:
		return nil
	case *ast.TagNode:
		return s.decode(key, n.Value, target)
	case *ast.AnchorNode:
		defer func() { s.anchors[n.Name.GetToken().Value] = n.Value }()
		return s.decode(key, n.Value, target)
	case *ast.AliasNode:
		anchored, ok := s.anchors[n.Value.GetToken().Value]
		if !ok || s.inAlias > 16 {
			return s.Errorf(key, "alias %s has no anchor before it; put text that starts with * in quotes", n)
		}
		s.inAlias++
		defer func() { s.inAlias-- }()
		return s.decode(key, anchored, target)
	}
	_, textual := target.Addr().Interface().(encoding.TextUnmarshaler)
	mapping, isMapping := node.(*ast.MappingNode)
	switch kind := target.Kind(); {
	case kind == reflect.Pointer:
		if target.IsNil() {
			target.Set(reflect.New(target.Type().Elem()))
		}
		return s.decode(key, node, target.Elem())
	case isMapping && (kind == reflect.Struct || kind == reflect.Map):
		return s.decodeMapping(key, mapping, target)
	case !textual && (kind == reflect.Struct || kind == reflect.Map):
		return s.Errorf(key, "want key: value pairs here")
	case !textual && kind == reflect.Slice:
		return s.decodeList(key, node, target)
	}
	if _, ok := node.(ast.ScalarNode); !ok {
		return s.Errorf(key, "want a single value here")
	}
	text := node.GetToken().Value
	if literal, ok := node.(*ast.LiteralNode); ok {
		text = literal.Value.Value
	}
	if err := setScalar(strings.TrimSpace(text), target); err != nil {
		return s.Errorf(key, "%w", err)
	}
	return nil
}

func (s *Source) decodeList(key string, node ast.Node, target reflect.Value) error {
	items := []ast.Node{node}
	if sequence, ok := node.(*ast.SequenceNode); ok {
		items = sequence.Values
	}
	target.Set(reflect.MakeSlice(target.Type(), len(items), len(items)))
	for i, item := range items {
		if err := s.decode(fmt.Sprintf("%s[%d]", key, i), item, target.Index(i)); err != nil {
			return err
		}
	}
	return nil
}

func fieldsOf(target reflect.Value) map[string]reflect.Value {
	fields := map[string]reflect.Value{}
	for _, field := range reflect.VisibleFields(target.Type()) {
		if name, _, _ := strings.Cut(field.Tag.Get("yaml"), ","); name != "" && name != "-" {
			fields[name] = target.FieldByIndex(field.Index)
		}
	}
	return fields
}

func (s *Source) decodeMapping(parent string, mapping *ast.MappingNode, target reflect.Value) error {
	var fields map[string]reflect.Value
	if target.Kind() == reflect.Struct {
		fields = fieldsOf(target)
	} else if target.IsNil() {
		target.Set(reflect.MakeMap(target.Type()))
	}
	seen := map[string]bool{}
	for _, pair := range mapping.Values {
		if pair.Key.IsMergeKey() {
			if err := s.decode(parent, pair.Value, target); err != nil {
				return err
			}
			continue
		}
		name := pair.Key.GetToken().Value
		value, known := fields[normalize(name)]
		if known {
			name = normalize(name)
		}
		key := join(parent, name)
		s.lines[key] = lineOf(pair.Key)
		switch {
		case fields == nil:
			value = reflect.New(target.Type().Elem()).Elem()
		case !known:
			return s.Errorf(key, "unknown key; %s", Suggest(name, slices.Sorted(maps.Keys(fields))))
		case seen[name]:
			return s.Errorf(key, "given twice")
		}
		seen[name] = true
		if err := s.decode(key, pair.Value, value); err != nil {
			return err
		}
		if fields == nil {
			target.SetMapIndex(reflect.ValueOf(name), value)
		}
	}
	return nil
}

var booleans = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}

// parseDuration also takes a whole number of days, such as 30d.
func parseDuration(text string) (time.Duration, error) {
	number, inDays := strings.CutSuffix(text, "d")
	days, err := strconv.ParseUint(number, 10, 16)
	if inDays && err == nil {
		return time.Duration(days) * 24 * time.Hour, nil
	}
	return time.ParseDuration(text)
}

func setScalar(text string, target reflect.Value) error {
	var want string
	switch pointer := target.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return pointer.UnmarshalText([]byte(text))
	case *string:
		*pointer = text
	case *bool:
		value, ok := booleans[strings.ToLower(text)]
		if *pointer = value; !ok {
			want = "true or false"
		}
	case *time.Duration:
		value, err := parseDuration(strings.ToLower(strings.ReplaceAll(text, " ", "")))
		if *pointer = value; err != nil || value < 0 {
			want = "a time with its unit, such as 10s or 250ms"
		}
	case *float64:
		value, err := strconv.ParseFloat(text, 64)
		if *pointer = value; err != nil || math.IsNaN(value) || math.IsInf(value, 0) {
			want = "a number, such as 0.5"
		}
	default:
		value, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimPrefix(text, "+"), "_", ""), 10, 63)
		if err != nil {
			want = "a whole number, 0 or more"
		}
		target.Set(reflect.ValueOf(value).Convert(target.Type()))
	}
	if want != "" {
		return fmt.Errorf("%q is not %s", text, want)
	}
	return nil
}

// Without returns a copy that blames no line for a key, whose value has since come from elsewhere.
func (s *Source) Without(key string) *Source {
	if s == nil {
		return nil
	}
	return &Source{name: s.name, lines: s.lines, overridden: append(slices.Clone(s.overridden), normalize(key))}
}
