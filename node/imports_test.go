package node_test

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/icdn-go/icdn/"

// A package may import from its own area and from those after it. An area includes the packages below it.
var areas = []string{
	"cmd|node|e2e",
	"internal/cli",
	"testbed",
	"internal/sim",
	"internal/daemon",
	"internal/web",
	"internal/nfd",
	"internal/face",
	"internal/client",
	"internal/core",
	"strategy|cachepolicy|fw/fwtest",
	"internal/cdn",
	"partition", "directory", "dht", "fw", "internal/verify", "ndn",
	"internal/support",
}

// These packages run in virtual time too, so they own no socket, file or goroutine.
var withoutIO = regexp.MustCompile("^(ndn|fw|dht|partition)$|^(strategy|cachepolicy|internal/(core|cdn|verify|sim/simnet))(/|$)")

func areaOf(t *testing.T, path string) int {
	at := slices.IndexFunc(areas, func(area string) bool {
		return regexp.MustCompile("^(" + area + ")(/|$)").MatchString(path)
	})
	if at < 0 {
		t.Errorf("%s is in no area", path)
	}
	return at
}

func TestImportsPointOneWay(t *testing.T) {
	listing, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, module+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(listing)) {
		paths := strings.Fields(line)
		importer := strings.TrimPrefix(paths[0], module)
		own := areaOf(t, importer)
		for _, path := range paths[1:] {
			imported, ours := strings.CutPrefix(path, module)
			if ours && areaOf(t, imported) < own {
				t.Errorf("%s imports %s, which is in an area above it", importer, imported)
			}
			if withoutIO.MatchString(importer) && slices.Contains([]string{"net", "os", "sync", "crypto/rand"}, path) {
				t.Errorf("%s must do no I/O, but imports %s", importer, path)
			}
		}
	}
}

func TestEveryAreaSaysWhatItMayImport(t *testing.T) {
	folders, err := os.ReadDir("../internal")
	if err != nil {
		t.Fatal(err)
	}
	if len(folders) > 12 {
		t.Errorf("internal/ has %d areas; a newcomer can take in 12", len(folders))
	}
	for _, folder := range folders {
		text, err := os.ReadFile("../internal/" + folder.Name() + "/doc.go")
		if err != nil || !strings.Contains(string(text), "may import") {
			t.Errorf("internal/%s needs a doc.go that says what it may import (%v)", folder.Name(), err)
		}
	}
}
