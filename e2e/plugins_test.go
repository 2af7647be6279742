package e2e

import (
	"os/exec"
	"testing"

	"github.com/icdn-go/icdn/internal/client/nfdproto"
)

func TestTheExamplesInTheirOwnModule(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	custom := l.path("myicdnd")
	for _, args := range [][]string{{"test", "./..."}, {"build", "-o", custom, "./cmd/myicdnd"}} {
		cmd := exec.CommandContext(t.Context(), "go", args...)
		cmd.Dir = "../examples"
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("go %s: %v\n%s", args[0], err, output)
		}
	}
	table := l.run("", custom, "testbed", "run", "abilene", "--set", "downloads=20", "--set", "strategies=round-robin width=1", "--set", "baseline_policy=random")
	l.contains(table, "round-robin width=1")
	d := l.plan("f").configure("cache: {size: 1MiB, policy: random samples=5}\nstrategies: {/a: round-robin width=3}")
	l.fails(`no cache policy is named "random"`, "", "icdnd", "check", "-c", "f.yaml")
	d.process = l.start("", custom, "run", "-c", "f.yaml")
	d.awaitReady()
	content := l.randomFile("file", 3<<20)
	l.serve("f", "/a", "file")
	l.getEquals("f", "/a", content)
	l.operator("f").do(200, "strategy-choice/set", nfdproto.Parameters{
		nfdproto.Name: name("/b"), nfdproto.Strategy: name("/localhost/nfd/strategy/round-robin/v=1/width~1"),
	})
	if d.locate("/a").Strategy != "round-robin" || d.locate("/b").Strategy != "round-robin" || d.status().Cache.Policy != "random" {
		t.Errorf("the plug-ins are not in use: %+v", d.status())
	}
}
