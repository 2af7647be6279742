package e2e

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
)

// etcdServer is Debian's etcd on loopback.
type etcdServer struct {
	*process
	lab            *lab
	endpoint, peer string
	scheme         string
	flags          []string
}

func (l *lab) etcd(scheme string, flags ...string) *etcdServer {
	l.needInstalled("etcd")
	e := &etcdServer{lab: l, endpoint: fmt.Sprint("127.0.0.1:", l.port()), peer: fmt.Sprint("http://127.0.0.1:", l.port()), scheme: scheme, flags: flags}
	e.boot(e.endpoint)
	return e
}

// boot starts etcd with its data so far. On another endpoint it is out of the nodes' reach.
func (e *etcdServer) boot(endpoint string) {
	url := e.scheme + "://" + endpoint
	e.process = e.lab.start("", append([]string{"etcd", "--data-dir=etcd", "--listen-client-urls=" + url, "--advertise-client-urls=" + url,
		"--listen-peer-urls=" + e.peer, "--initial-advertise-peer-urls=" + e.peer, "--initial-cluster=default=" + e.peer,
		"--heartbeat-interval=10", "--election-timeout=100"}, e.flags...)...)
	e.lab.awaitOutput(e.process, "ready to serve client requests")
}

func (e *etcdServer) url() string { return "etcd://" + e.endpoint + "/icdn" }

func (l *lab) etcdClient(config clientv3.Config) *clientv3.Client {
	client, err := clientv3.New(config)
	l.must(err)
	l.Cleanup(func() { _ = client.Close() })
	return client
}

func (l *lab) directory(args ...string) string {
	l.Helper()
	return l.run("", append([]string{"icdnd", "directory"}, args...)...)
}

// onBothBackEnds runs a test with the URL of an empty directory.
func onBothBackEnds(t *testing.T, test func(l *lab, url string)) {
	t.Run("file", func(t *testing.T) { l := newLab(t); test(l, l.path("shared.yaml")) })
	t.Run("etcd", func(t *testing.T) { l := newLab(t); test(l, l.etcd("http").url()) })
}

func (c *cdn) bootFrom(url, extra string) *cdn {
	c.Helper()
	c.directory("push", "network.yaml", url)
	for _, d := range c.nodes {
		d.configure(fmt.Sprintf("directory: %q\n%s", url, extra)).boot()
	}
	c.awaitAgreement()
	return c
}

func (d *daemon) awaitOrigins(name string, want ...string) {
	d.lab.Helper()
	d.lab.eventually(fmt.Sprint(d.name, " to find ", name, " at ", want), func() bool { return slices.Equal(d.locate(name).Origins, want) })
}

const everyKey = `epoch: 3s
heartbeat: 1s
rps: 2
spread: {after: 7, run: 9}
nodes:
  - {name: a, address: "udp://127.0.0.1:1", public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=, partitions: [x, "1"], location: [1, 2], weight: 2.5,
     gateway: [192.0.2.1, "2001:db8::1"], subnets: [10.0.0.0/8], next_key: Hb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=}
  - {name: b, address: "tcp://127.0.0.1:2", public_key: Ib9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=, location: [50, 60]}
origins:
  - {prefix: /, addresses: "udp://127.0.0.1:4"}
  - {prefix: /a%20b, addresses: "udp://127.0.0.1:3", immutable: true, public_key: Jb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=}
  - {prefix: /web, host: shop.example, http: "https://origin.example/x", egress: a}
underlay:
  sites: [{name: s, nodes: b, origins: "udp://127.0.0.1:3", regional: true}]
  links: [{from: a, to: s, cost: 2}]
`

func TestDirectoryCommands(t *testing.T) {
	onBothBackEnds(t, func(l *lab, url string) {
		l.write("all.yaml", "%s", everyKey)
		l.fails("no directory there yet", "", "icdnd", "directory", "pull", url)
		l.contains(l.directory("push", "all.yaml", url), "+ node a", "+ origin /web")
		l.write("back.yaml", "%s", l.directory("pull", url))
		pushed, err := directory.Load(l.path("all.yaml"))
		l.must(err)
		if pulled, err := directory.Load(l.path("back.yaml")); err != nil || !reflect.DeepEqual(pushed, pulled) {
			l.Errorf("pulled %v:\n%s", err, l.read("back.yaml"))
		}
		l.contains(l.directory("partition", url, "--max-size=1"), "[p1]", "[p2]")
		l.write("bad.yaml", "%s", strings.Replace(everyKey, "rps: 2", "rps: 99", 1))
		l.fails("bad.yaml:3: rps", "", "icdnd", "directory", "push", "bad.yaml", url)
		l.fails(`no node is named "a"`, "", "icdnd", "directory", "remove-node", url, "a")
		l.contains(l.directory("remove-origin", url, "/web", "--dry-run"), "- origin /web")
		l.contains(l.directory("push", "all.yaml", url), "no change")
		l.contains(l.directory("add-node", url, "a", "weight=3"), "~ node a: weight 2.5 -> 3")
		l.contains(l.directory("remove-node", url, "b"), "- node b")

		store, err := dirstore.Open(url, dirstore.Access{}, dirstore.Follower{})
		l.must(err)
		defer store.Close()
		stale, err := store.Pull(l.Context())
		l.must(err)
		l.contains(l.directory("add-origin", url, "/new", "addresses=udp://127.0.0.1:5,udp://127.0.0.1:6"), "+ origin /new")
		if err := store.Push(l.Context(), stale); !errors.Is(err, dirstore.ErrChanged) {
			l.Errorf("a push over somebody else's gave %v", err)
		}
	})
}

// The records are a promise: later versions must open these.
func TestFormatOneOpensAndALaterOneIsRefused(t *testing.T) {
	l := newLab(t)
	e := l.etcd("http")
	client := l.etcdClient(clientv3.Config{Endpoints: []string{e.endpoint}})
	put := func(key, value string) { _, err := client.Put(t.Context(), "/icdn/"+key, value); l.must(err) }
	put("g/1/present", `{"format":1}`)
	put("g/1/origin/video", `{"format":1,"origin":{"prefix":"/video","addresses":["udp://127.0.0.1:7100"],"immutable":true}}`)
	put("head", `{"format":1,"generation":"1","origins":1,"prefix_lengths":[1],"directory":{"epoch":3000000000,
		"nodes":[{"name":"sea","address":"udp://127.0.0.1:7001","public_key":"Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=","partitions":["west"]}]}}`)
	l.contains(l.directory("pull", e.url()), "epoch: 3s", "name: sea", "[west]", "prefix: /video", "immutable: true")
	put("head", `{"format":3}`)
	l.fails("has format 3", "", "icdnd", "directory", "pull", e.url())
}

func TestNodesOutliveEtcdAndCatchUpPastACompaction(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	e, content := l.etcd("http"), l.randomFile("files/film", mib)
	c := l.planCDN(2, videoAt(l.origin("origin"))).bootFrom(e.url(), "")
	e.stop(syscall.SIGKILL)
	c.nodes[1].stop(syscall.SIGKILL)
	l.awaitOutput(c.nodes[1].boot().process, "started from the saved directory")
	l.getEquals("n0", "/video/film", content)
	l.getEquals("n1", "/video/film", content)

	hidden := fmt.Sprint("127.0.0.1:", l.port())
	e.boot(hidden)
	for _, port := range []string{"1", "2"} {
		l.directory("add-origin", "etcd://"+hidden+"/icdn", "/new", "addresses=udp://127.0.0.1:"+port)
	}
	client := l.etcdClient(clientv3.Config{Endpoints: []string{hidden}})
	latest, err := client.Put(t.Context(), "other", "")
	l.must(err)
	_, err = client.Compact(t.Context(), latest.Header.Revision, clientv3.WithCompactPhysical())
	l.must(err)
	e.stop(syscall.SIGKILL)
	e.boot(e.endpoint)
	for _, d := range c.nodes {
		d.awaitOrigins("/new/a", "udp://127.0.0.1:2")
	}
}

func manyOrigins(count int, address string) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, "  - {prefix: /site/%d, addresses: %q}\n", i, address)
	}
	return "origins:\n" + text.String()
}

func TestManyOriginsAreLookedUpAndAnInterruptedPushChangesNothing(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	e, content, origin := l.etcd("http"), l.randomFile("film", mib), l.forwarder("origin", "")
	l.serve("origin", "/site/4321/film", "film")
	c := l.planCDN(2, manyOrigins(5000, origin.udp())).bootFrom(e.url(), "")
	l.getEquals("n0", "/site/4321/film", content)
	l.fails("no route", "n0", "icdnd", "get", "/site/5000/film")
	l.eventually("the origin to be saved", func() bool { return strings.Contains(l.read("n0.yaml.directory.json"), "/site/4321") })
	if known := strings.Count(l.read("n0.yaml.directory.json"), origin.udp()); known != 1 {
		t.Errorf("the node holds %d origins", known)
	}

	l.write("moved.yaml", "%s", strings.ReplaceAll(l.read("network.yaml"), origin.udp(), origin.tcp()))
	moved, err := directory.Load(l.path("moved.yaml"))
	l.must(err)
	store, err := dirstore.Open(e.url(), dirstore.Access{}, dirstore.Follower{})
	l.must(err)
	defer store.Close()
	_, err = store.Pull(t.Context())
	l.must(err)
	client := l.etcdClient(clientv3.Config{Endpoints: []string{e.endpoint}})
	writes := client.Watch(t.Context(), "/icdn/g/", clientv3.WithPrefix())
	ctx, interrupt := context.WithCancel(t.Context())
	go func() { <-writes; interrupt() }()
	if err := store.Push(ctx, moved); err == nil || strings.Contains(l.directory("pull", e.url()), origin.tcp()) {
		t.Fatalf("the interrupted push gave %v, or left a part", err)
	}
	c.nodes[1].awaitOrigins("/site/1/a", origin.udp())

	l.directory("push", "moved.yaml", e.url())
	c.nodes[0].awaitOrigins("/site/4321/film", origin.tcp())
	if left, err := client.Get(t.Context(), "/icdn/", clientv3.WithPrefix(), clientv3.WithCountOnly()); err != nil || left.Count != 5003 {
		t.Errorf("after the next push etcd has %v, %v", left, err)
	}
}

func TestEtcdWithTLSAndAPassword(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	_, key, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{IPAddresses: []net.IP{{127, 0, 0, 1}}, NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	l.must(err)
	private, _ := x509.MarshalPKCS8PrivateKey(key)
	l.write("tls.pem", "%s", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))
	l.write("tls.key", "%s", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	l.write("password", "sesame\r\n")
	e := l.etcd("https", "--cert-file=tls.pem", "--key-file=tls.key", "--trusted-ca-file=tls.pem", "--client-cert-auth")
	client := l.etcdClient(clientv3.Config{Endpoints: []string{e.endpoint}, TLS: &tls.Config{
		InsecureSkipVerify: true, Certificates: []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
	}})
	_, added := client.UserAdd(t.Context(), "root", "sesame")
	_, granted := client.UserGrantRole(t.Context(), "root", "root")
	_, enabled := client.AuthEnable(t.Context())
	l.must(errors.Join(added, granted, enabled))

	c := l.planCDN(1, "")
	access := []string{"--ca=tls.pem", "--cert=tls.pem", "--key=tls.key", "--user=root"}
	l.fails("authentication failed", "", append([]string{"icdnd", "directory", "pull", e.url(), "--password-file=n0.key"}, access...)...)
	access = append(access, "--password-file=password")
	l.directory(append([]string{"push", "network.yaml", e.url()}, access...)...)
	d := c.nodes[0].configure("directory: " + e.url() + "\netcd: {ca: tls.pem, cert: tls.pem, key: tls.key, user: root, password_file: password}").boot()
	// A restart makes the node's login void.
	e.stop(syscall.SIGKILL)
	e.boot(e.endpoint)
	l.directory(append([]string{"add-origin", e.url(), "/new", "addresses=udp://127.0.0.1:1"}, access...)...)
	d.awaitOrigins("/new/a", "udp://127.0.0.1:1")
}
