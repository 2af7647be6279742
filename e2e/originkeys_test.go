package e2e

import (
	"fmt"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
)

const plainSite = "  - {prefix: /web, host: shop.example, http: \"http://127.0.0.1:1\"}\n"

var siteKeys = []string{
	"aliases=www.shop.example,old.shop.example", "backups=http://127.0.0.1:2/app", "origin_host=shop.example",
	`rules=[{path: /admin/*, cache: false}, {path: "*.css", ttl: 1h, ignore_query: [utm_*], drop_cookies: true}]`,
}

func (l *lab) addSiteKeys(url string) {
	l.Helper()
	l.contains(l.directory(append([]string{"add-origin", url, "/web"}, siteKeys...)...), "~ origin /web: aliases none -> ")
}

// knowsHost reports whether a node finds an origin for a host.
func (d *daemon) knowsHost(host string) bool {
	_, _, err := d.lab.try("", "icdnd", "locate", "http://"+host+"/a", "--admin", d.admin)
	return err == nil
}

func TestSiteKeysOutlastOtherChanges(t *testing.T) {
	onBothBackEnds(t, func(l *lab, url string) {
		l.planCDN(1, "origins:\n"+plainSite)
		l.directory("push", "network.yaml", url)
		l.addSiteKeys(url)
		l.directory("add-origin", url, "/web", "egress=n0")
		l.directory("add-node", url, "n0", "weight=2")
		l.write("back.yaml", "%s", l.directory("pull", url))
		l.contains(l.read("back.yaml"), "[www.shop.example, old.shop.example]", "127.0.0.1:2/app", "origin_host: shop.example")
		pulled, err := directory.Load(l.path("back.yaml"))
		l.must(err)
		want := []directory.Rule{{Path: "/admin/*", Cache: new(false)}, {Path: "*.css", TTL: time.Hour, IgnoreQuery: []string{"utm_*"}, DropCookies: true}}
		if !reflect.DeepEqual(pulled.Origins[0].Rules, want) {
			l.Errorf("pulled:\n%s", l.read("back.yaml"))
		}
		l.contains(l.directory("push", "back.yaml", url), "no change")
	})
}

func TestAliasesAreLookedUpInEtcdAndSaved(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	e := l.etcd("http")
	node := l.planCDN(1, manyOrigins(1100, "udp://127.0.0.1:1")+plainSite).bootFrom(e.url(), "").nodes[0]
	l.addSiteKeys(e.url())
	l.eventually("the alias to be known", func() bool { return node.knowsHost("old.shop.example") })
	l.directory("add-origin", e.url(), "/web", "aliases=www.shop.example")
	l.eventually("the alias to be gone", func() bool { return !node.knowsHost("old.shop.example") && node.knowsHost("shop.example") })
	l.directory("add-node", e.url(), "n0", "weight=2") // a change makes the node save at once
	l.eventually("the origin to be saved", func() bool { return strings.Contains(l.read("n0.yaml.directory.json"), `["www.shop.example"]`) })

	e.stop(syscall.SIGKILL)
	node.stop(syscall.SIGKILL)
	if !node.boot().knowsHost("www.shop.example") {
		t.Error("the saved directory has lost the alias")
	}
}

// A node that holds all origins and one that looks them up read different records, so both are tried.
func TestFirstReleaseRefusesSiteKeysInEtcd(t *testing.T) {
	parallelUnlessRace(t)
	for _, others := range []int{0, 1100} {
		t.Run(fmt.Sprint(others, " other origins"), func(t *testing.T) {
			l := newLab(t)
			old := l.programOf("0308cb9")
			e := l.etcd("http")
			node := l.planCDN(1, manyOrigins(others, "udp://127.0.0.1:1")+plainSite).nodes[0]
			l.run("", old, "directory", "push", "network.yaml", e.url())
			node.configure(fmt.Sprintf("directory: %q", e.url())).bootProgram(old)

			l.addSiteKeys(e.url())
			l.awaitOutput(node.process, "has format 2, and this icdnd reads format 1; upgrade it")
			l.fails("upgrade it", "", old, "directory", "add-node", e.url(), "n0", "weight=2")

			l.directory("push", "network.yaml", e.url())
			l.awaitOutput(node.process, "the directory can be read again")
			l.contains(l.run("", old, "directory", "push", "network.yaml", e.url()), "no change")

			// Nor does it start from what a newer node has saved.
			node.stop(syscall.SIGKILL)
			l.addSiteKeys(e.url())
			node.boot()
			l.eventually("the directory to be saved", func() bool { return strings.HasPrefix(l.read("n0.yaml.directory.json"), `{"format":2`) })
			node.stop(syscall.SIGKILL)
			l.fails("upgrade it", "", old, "run", "-c", "n0.yaml")
		})
	}
}
