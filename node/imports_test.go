package node_test

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// A package may import only from the layers before its own.
var layers = []string{
	"internal/(tlv|seeded|rtt|textfile|hugepage|sizedlru|logging|gate|address)",
	"ndn|internal/yamlfile",
	"fw|dht|internal/(topology|nfdproto|httpcache)",
	"directory|cachepolicy|internal/(link|tier)",
	"partition|internal/(keyfile|dirstore|client|face)",
	"strategy/bestroute|cachepolicy/.*|internal/(tracker|bench)",
	"fw/fwtest|internal/candidates",
	"internal/overlay",
	"strategy/.*",
	"internal/core",
	"internal/(config|mgmt|inproc|simnet)",
	"internal/(mesh|faults)",
	"internal/(gateway|idns)",
	"internal/purge",
	"internal/admin",
	"internal/daemon",
	"internal/(demo|testbed)",
	"internal/report",
	"internal/cli",
	"node",
	"cmd/icdnd|e2e",
}

func TestImportsPointOneWay(t *testing.T) {
	const module = "github.com/icdn-go/icdn/"
	layerOf := func(path string) int {
		at := slices.IndexFunc(layers, func(layer string) bool {
			return regexp.MustCompile("^" + module + "(" + layer + ")$").MatchString(path)
		})
		if at < 0 {
			t.Errorf("%s is in no layer", path)
		}
		return at
	}
	listing, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	withoutIO := regexp.MustCompile(module + "(ndn|fw|dht|partition|strategy/.*|cachepolicy.*|internal/(core|tracker|candidates|overlay|link|simnet))$")
	for line := range strings.Lines(string(listing)) {
		paths := strings.Fields(line)
		for _, imported := range paths[1:] {
			if strings.HasPrefix(imported, module) && layerOf(imported) >= layerOf(paths[0]) ||
				withoutIO.MatchString(paths[0]) && slices.Contains([]string{"net", "os", "sync", "crypto/rand"}, imported) {
				t.Errorf("%s imports %s", paths[0], imported)
			}
		}
	}
}
