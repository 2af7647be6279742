package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// script returns the path of a file in js/, whose packages `npm ci` there installs.
func (l *lab) script(name string) string {
	l.needInstalled("node")
	if _, err := os.Stat("js/node_modules"); err != nil && os.Getenv("CI") == "" {
		l.Skip("run `npm ci` in e2e/js first")
	}
	path, err := filepath.Abs(filepath.Join("js", name))
	l.must(err)
	return path
}

func TestNDNtsAcrossTheCDN(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	script, content := l.script("ndnts.js"), l.randomFile("file", 300_000)
	origin, originWS, edgeWS := l.plan("origin"), fmt.Sprint("ws://127.0.0.1:", l.port()), fmt.Sprint("ws://127.0.0.1:", l.port())
	origin.configure("", originWS).boot()
	c := l.planCDN(2, videoAt(origin))
	edge := c.nodes[0].configure("directory: network.yaml", edgeWS).boot()
	c.nodes[1].configure("directory: network.yaml").boot()

	producers, consumers := []string{l.socket("origin"), origin.tcp(), originWS}, []string{edge.tcp(), edgeWS, l.socket(edge.name)}
	for i := range producers {
		name := fmt.Sprint("/video/", i)
		l.start("", "node", script, "produce", producers[i], name, "file")
		l.eventually("NDNts to register over "+producers[i], func() bool { return origin.locate(name).LocalRoute != nil })
		if l.run("", "node", script, "consume", consumers[i], name, "copy"); l.read("copy") != content {
			t.Errorf("the copy from %s to %s differs", producers[i], consumers[i])
		}
		l.getEquals("n1", name, content)
	}
}
