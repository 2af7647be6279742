package topology

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/support/textfile"
)

// separators stand between the columns of a text file.
const separators = " \t,;\u00a0"

var (
	miniNDNSection = regexp.MustCompile(`(?im)^\s*\[\s*nodes\s*\]`)
	ndnSIMSection  = regexp.MustCompile(`(?im)^\s*router\s*(#.*)?$`)
)

// Load reads a file in any of the three formats.
func Load(path string) (*Topology, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, raw)
}

// Parse tells the format by the content. The name is for messages.
func Parse(name string, raw []byte) (*Topology, error) {
	text, err := textfile.Decode(name, raw)
	if err != nil {
		return nil, err
	}
	t, line := &Topology{}, 1
	switch {
	case strings.Contains(text, "<graphml"):
		line, err = t.readGraphML(text)
	case miniNDNSection.MatchString(text):
		line, err = t.readMiniNDN(text)
	case ndnSIMSection.MatchString(text):
		line, err = t.readNdnSIM(text)
	default:
		err = errors.New("not GraphML, a Mini-NDN file with [nodes], or an ndnSIM file with a router section")
	}
	if err == nil {
		err = t.finish()
	}
	if err != nil {
		return nil, fmt.Errorf("%s:%d: %w", name, line, err)
	}
	return t, nil
}

type graphMLElement struct {
	ID     string `xml:"id,attr"`
	Name   string `xml:"attr.name,attr"`
	Source string `xml:"source,attr"`
	Target string `xml:"target,attr"`
	Data   []struct {
		Key   string `xml:"key,attr"`
		Value string `xml:",chardata"`
	} `xml:"data"`
	line int
}

// attribute finds a value by its key's attr.name, since key IDs differ between files.
func (e *graphMLElement) attribute(keys map[string]string, name string) string {
	for _, data := range e.Data {
		if strings.EqualFold(keys[data.Key], name) {
			return strings.TrimSpace(data.Value)
		}
	}
	return ""
}

func (t *Topology) readGraphML(text string) (line int, err error) {
	decoder := xml.NewDecoder(strings.NewReader(text))
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil } // it is UTF-8 by now
	elements, keys, names := map[string][]graphMLElement{}, map[string]string{}, map[string]string{}
	for token, err := decoder.Token(); !errors.Is(err, io.EOF); token, err = decoder.Token() {
		var element graphMLElement
		element.line, _ = decoder.InputPos()
		if start, ok := token.(xml.StartElement); ok && slices.Contains([]string{"key", "node", "edge"}, start.Name.Local) {
			err = decoder.DecodeElement(&element, &start)
			elements[start.Name.Local] = append(elements[start.Name.Local], element)
		}
		if err != nil {
			return element.line, err
		}
	}
	for _, key := range elements["key"] {
		keys[key.ID] = key.Name
	}
	for _, node := range elements["node"] {
		site := Site{Name: cmp.Or(node.attribute(keys, "label"), node.ID)}
		if t.Find(site.Name) >= 0 {
			site.Name += " " + node.ID
		}
		if latitude, longitude := node.attribute(keys, "Latitude"), node.attribute(keys, "Longitude"); latitude+longitude != "" {
			site.Location = make([]float64, 2)
			err = errors.Join(parseNumber(latitude, &site.Location[0]), parseNumber(longitude, &site.Location[1]))
		}
		if names[node.ID], err = site.Name, cmp.Or(err, t.addSite(site)); err != nil {
			return node.line, err
		}
	}
	for _, edge := range elements["edge"] {
		link := Link{Between: []string{names[edge.Source], names[edge.Target]}}
		if slices.Contains(link.Between, "") {
			return edge.line, fmt.Errorf("the edge from %q to %q names a node that is not there", edge.Source, edge.Target)
		}
		if speed := edge.attribute(keys, "LinkSpeedRaw"); speed != "" {
			err = link.Bandwidth.UnmarshalText([]byte(speed))
		}
		if err = cmp.Or(err, t.addLink(link)); err != nil {
			return edge.line, err
		}
	}
	return 1, nil
}

func parseNumber(text string, into *float64) (err error) {
	if *into, err = strconv.ParseFloat(text, 64); err != nil {
		return fmt.Errorf("%q is not a number", text)
	}
	return nil
}

// parseDelay keeps a stated delay of zero apart from an unknown one.
func parseDelay(text string, into *time.Duration) error {
	delay, err := time.ParseDuration(strings.ToLower(text))
	if *into = max(delay, 1); err != nil || delay < 0 {
		return fmt.Errorf("%q is not a time such as 10ms", text)
	}
	return nil
}

func parseQueue(text string, into *int) (err error) {
	if *into, err = strconv.Atoi(strings.TrimSuffix(text, "p")); err != nil {
		return fmt.Errorf("%q is not a number of packets", text)
	}
	return nil
}

// lines yields the lines that hold more than a comment, with their numbers.
func lines(text string) iter.Seq2[int, string] {
	return func(yield func(int, string) bool) {
		for i, line := range strings.Split(text, "\n") {
			line, _, _ = strings.Cut(line, "#")
			if line = strings.TrimSpace(line); line != "" && line[0] != ';' && !yield(i+1, line) {
				return
			}
		}
	}
}

var spacedSeparator = regexp.MustCompile(`\s*([:=])\s*`)

func (t *Topology) readMiniNDN(text string) (int, error) {
	section := ""
	for number, line := range lines(text) {
		var err error
		switch {
		case line[0] == '[':
			section = strings.ToLower(strings.Trim(line, "[] \t"))
		case section == "nodes" || section == "switches":
			name, _, _ := strings.Cut(strings.Fields(line)[0], ":")
			err = t.addSite(Site{Name: name})
		case section == "links":
			err = t.readMiniNDNLink(strings.Fields(spacedSeparator.ReplaceAllString(line, "$1")))
		}
		if err != nil {
			return number, err
		}
	}
	return 1, nil
}

func (t *Topology) readMiniNDNLink(fields []string) (err error) {
	link := Link{Between: strings.Split(fields[0], ":")}
	for _, field := range fields[1:] {
		key, value, paired := strings.Cut(strings.ToLower(field), "=")
		switch key {
		case "delay":
			err = parseDelay(value, &link.Delay)
		case "jitter":
			err = parseDelay(value, &link.Jitter)
		case "bw":
			err = link.Bandwidth.UnmarshalText([]byte(value + "Mbps"))
		case "max_queue_size":
			err = parseQueue(value, &link.Queue)
		case "loss":
			err = parseNumber(strings.TrimSuffix(value, "%"), &link.Loss)
			link.Loss /= 100
		}
		if !paired {
			err = fmt.Errorf("%q is not key=value", field)
		}
		if err != nil {
			return err
		}
	}
	return t.addLink(link)
}

func (t *Topology) readNdnSIM(text string) (int, error) {
	section := ""
	for number, line := range lines(text) {
		var err error
		fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(separators, r) })
		switch lower := strings.ToLower(line); {
		case lower == "router" || lower == "link":
			section = lower
		case len(fields) == 0:
		case section == "router":
			err = t.addSite(Site{Name: fields[0]}) // its y and x are for drawing, and need not be degrees
		case section == "link":
			err = t.readNdnSIMLink(fields)
		}
		if err != nil {
			return number, err
		}
	}
	return 1, nil
}

// readNdnSIMLink reads from, to, bandwidth, metric, delay and queue; the last four may be absent.
func (t *Topology) readNdnSIMLink(fields []string) (err error) {
	link := Link{Between: fields[:min(len(fields), 2)]}
	if len(fields) > 2 {
		err = link.Bandwidth.UnmarshalText([]byte(fields[2]))
	}
	if len(fields) > 4 {
		err = cmp.Or(err, parseDelay(fields[4], &link.Delay))
	}
	if len(fields) > 5 {
		err = cmp.Or(err, parseQueue(fields[5], &link.Queue))
	}
	return cmp.Or(err, t.addLink(link))
}
