package topology

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/support/textfile"
)

// LoadRTTs reads lines of two names and an RTT in milliseconds, and returns the one-way delays between
// all the named nodes. Lines above the first that names a node are a title or header.
func LoadRTTs(path string, names []string) (Delays, error) {
	raw, err := textfile.ReadBytes(path)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Decode(path, raw)
	t := &Topology{}
	for _, name := range names {
		err = cmp.Or(err, t.addSite(Site{Name: name}))
	}
	if err != nil {
		return nil, err
	}
	for number, line := range lines(text) {
		fields := strings.FieldsFunc(line, func(r rune) bool { return strings.ContainsRune(separators+`"|`, r) })
		if len(fields) == 0 || len(t.Links) == 0 && !slices.ContainsFunc(fields, func(f string) bool { return t.Find(f) >= 0 }) {
			continue
		}
		var rtt time.Duration
		if len(fields) < 3 || parseDelay(strings.TrimSuffix(strings.Join(fields[2:], "_"), "_ms")+unitIfBare(fields[2]), &rtt) != nil {
			err = fmt.Errorf("want two nodes and an RTT in milliseconds such as 12.5, not %q", line)
		}
		if err = cmp.Or(err, t.addLink(Link{Between: fields[:min(len(fields), 2)], Delay: max(rtt/2, 1)})); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, number, err)
		}
	}
	if err := t.finish(); err != nil {
		return nil, err
	}
	if at := slices.IndexFunc(names, func(name string) bool { return t.Find(name) < 0 }); at >= 0 {
		return nil, fmt.Errorf("%s: no chain of RTTs leads from %s to %s", path, t.Sites[0].Name, names[at])
	}
	return t.Delays(), nil
}

func unitIfBare(number string) string {
	if strings.HasSuffix(strings.ToLower(number), "s") {
		return ""
	}
	return "ms"
}
