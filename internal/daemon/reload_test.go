package daemon_test

import (
	"crypto/tls"
	"fmt"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/web/front/certs/certstest"
	"github.com/icdn-go/icdn/ndn"
)

// reloadRig is a running node with a second config, which differs in all that a reload can change.
type reloadRig struct {
	*rig
	next       settings
	nextListen []string
	https      string
	// newTCP and newUDP are the ports that only the second config listens on.
	newTCP []string
	newUDP string
}

func newReloadRig(t *testing.T) *reloadRig {
	free := func() string { return daemontest.FreeAddress(t) }
	r := &reloadRig{rig: newRig(t), https: free(), newTCP: []string{free(), free()}, newUDP: free()}
	own := free()
	for _, name := range []string{"old", "new"} {
		r.writeDirectory(name, "tls://"+own, fmt.Sprintf("origins: [{prefix: /%s, addresses: 'udp://%s'}]", name, free()))
		cert, key := certstest.Issue(t, name, "localhost")
		r.write(name+".pem", string(cert)+string(key))
	}
	daemontest.Must(t, os.Mkdir(r.path("logs"), 0o700))
	old := settings{
		"name": "a", "directory": "old.yaml", "key": "old.key", "listen": list("unix://old.sock"),
		"admin": free(), "http": free(), "https": r.https, "dns": free(), "access_log": "logs/access",
		"tls_cert": "old.pem", "tls_key": "old.pem", "cache": "{size: 8MiB, policy: lru}",
		"strategies": "{/a: multicast, /gone: multicast}", "routes": fmt.Sprintf("[{prefix: /r/old, face: 'udp://%s'}]", free()),
	}
	r.start(old)
	t.Cleanup(r.Close)
	r.Inspect(func(node *core.Node) {
		for i := range 500 {
			var data ndn.Data
			built := ndn.Data{Name: ndn.MustParseName(fmt.Sprint("/cached/", i)), Content: make([]byte, 8000)}
			daemontest.Must(t, data.Decode(built.Append(nil, ndn.Signer{})))
			node.Engine.Store(&data)
		}
	})

	// The first new address joins the socket of the node's own, which has so far taken only TLS.
	r.nextListen = []string{
		"unix://old.sock", "tcp://" + own, "tcp://" + r.newTCP[0], "ws://" + r.newTCP[1], "udp://" + r.newUDP, "unix://made/for/new.sock",
	}
	r.next = maps.Clone(old)
	maps.Copy(r.next, settings{
		"directory": "new.yaml", "key": "new.key", "listen": list(r.nextListen...), "admin_token": "twelve-letters",
		"tls_cert": "new.pem", "tls_key": "new.pem", "cache": "{size: 100KiB, policy: sieve}",
		"strategies": "{/a: asf, /b: multicast}", "routes": fmt.Sprintf("[{prefix: /r/new, face: 'udp://%s'}]", free()),
	})
	return r
}

func (r *reloadRig) alsoListen(uri string) { r.next["listen"] = list(append(r.nextListen, uri)...) }

// observe returns all that a reload could have changed, by name.
func (r *reloadRig) observe() map[string]string {
	status := r.Status()
	seen := map[string]any{
		"channels": r.Channels(), "cache size": status.Cache.CapacityBytes, "cached packets": status.Cache.Packets,
		"cache policy": status.Cache.Policy, "faces": status.Faces,
	}
	r.Inspect(func(node *core.Node) {
		var strategies, routes []string
		for _, choice := range node.Engine.Strategies() {
			strategies = append(strategies, choice.Prefix.String()+"="+choice.Type.Name)
		}
		for _, route := range node.Engine.FIB() {
			routes = append(routes, fmt.Sprint(route.Prefix, len(route.NextHops)))
		}
		seen["strategies"] = strategies
		seen["routes"] = routes
		seen["directory"] = node.View.Directory().Origins[0].Prefix
		seen["signature"] = node.View.AppendSigned(nil, &ndn.Data{Name: ndn.MustParseName("/a")})
	})

	for _, address := range r.newTCP {
		listener, err := net.Listen("tcp", address)
		seen["free: "+address] = err == nil && listener.Close() == nil
	}
	socket, err := net.ListenPacket("udp", r.newUDP)
	seen["UDP port free"] = err == nil && socket.Close() == nil
	_, err = os.Stat(r.path("made"))
	seen["socket's folder"] = err == nil

	conn, err := tls.Dial("tcp", r.https, &tls.Config{InsecureSkipVerify: true})
	daemontest.Must(r.t, err)
	defer conn.Close()
	seen["certificate"] = conn.ConnectionState().PeerCertificates[0].Subject.CommonName
	response, err := http.Get("http://" + r.AdminAddress() + "/api/status")
	daemontest.Must(r.t, err)
	defer response.Body.Close()
	seen["admin without a token"] = response.Status

	texts := map[string]string{}
	for name, value := range seen {
		texts[name] = fmt.Sprint(value)
	}
	return texts
}

func TestAFailedReloadChangesNothingAndTheNextOneEverything(t *testing.T) {
	set := func(key, value string) func(*reloadRig) {
		return func(r *reloadRig) { r.next[key] = value }
	}
	listen := func(uri string) func(*reloadRig) {
		return func(r *reloadRig) { r.alsoListen(uri) }
	}
	refuse := func(r *reloadRig, _ *config.Config) { r.pluginsRefuse.Store(true) }
	useResolver(t, func() {})
	cases := []struct {
		name, cause string
		// spoil comes before the config is read and checked, and spoilLate after that.
		spoil     func(*reloadRig)
		spoilLate func(*reloadRig, *config.Config)
	}{
		{name: "unknown key", cause: "unknown key", spoil: set("cach", "{}")},
		{name: "missing directory", cause: "none.yaml", spoil: set("directory", "none.yaml")},
		{name: "wrong key", cause: "lists another", spoil: set("key", "old.key")},
		{name: "wrong certificate key", cause: "is no key for", spoil: set("tls_key", "old.pem")},
		{name: "unknown strategy", cause: "strategies./z", spoil: set("strategies", "{/a: asf, /z: none}")},
		{name: "other admin", cause: "admin needs a restart", spoil: set("admin", "127.0.0.1:0")},
		{name: "other http", cause: "http needs a restart", spoil: set("http", "127.0.0.1:0")},
		{name: "other https", cause: "https needs a restart", spoil: set("https", "127.0.0.1:0")},
		{name: "other dns", cause: "dns needs a restart", spoil: set("dns", "127.0.0.1:0")},
		{name: "listener removed", cause: "listen needs a restart", spoil: func(r *reloadRig) { r.next["listen"] = list(r.nextListen[1:]...) }},
		{name: "TCP port taken", cause: "listen[6]", spoil: func(r *reloadRig) { r.alsoListen("tcp://" + r.https) }},
		{name: "WebSocket port taken", cause: "listen[6]", spoil: func(r *reloadRig) { r.alsoListen("ws://" + r.https) }},
		{name: "UDP port taken", cause: "listen[6]", spoil: func(r *reloadRig) { r.alsoListen("udp://" + r.next["dns"]) }},
		{name: "file in a socket's place", cause: "is not a socket", spoil: listen("unix://old.pem")},
		{name: "file in a folder's place", cause: "not a directory", spoil: listen("unix://old.pem/a.sock")},
		{name: "unknown host", cause: "lookup", spoil: listen("tcp://" + unknownHost)},
		{name: "access log's folder gone", cause: "access_log", spoil: func(r *reloadRig) { daemontest.Must(r.t, os.RemoveAll(r.path("logs"))) }},
		{name: "RIB full", cause: "no room", spoilLate: func(_ *reloadRig, c *config.Config) { c.Routes = slices.Repeat(c.Routes, 1<<20) }},
		{name: "last strategy refuses", cause: "refuses", spoil: set("strategies", "{/a: asf, /b: multicast, /z: moody}"), spoilLate: refuse},
		{name: "cache policy refuses", cause: "refuses", spoil: set("cache", "{size: 100KiB, policy: moody}"), spoilLate: refuse},
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			r := newReloadRig(t)
			good := maps.Clone(r.next)
			before := r.observe()
			if c.spoil != nil {
				c.spoil(r)
			}
			next, err := r.load(r.next)
			if err == nil {
				if c.spoilLate != nil {
					c.spoilLate(r, next)
				}
				err = r.Reload(next)
			}
			if err == nil || !strings.Contains(err.Error(), c.cause) {
				t.Fatalf("got %v, want an error with %q", err, c.cause)
			}
			if diff := cmp.Diff(before, r.observe()); diff != "" {
				t.Error("the failed reload has changed:", diff)
			}

			daemontest.Must(t, os.MkdirAll(r.path("logs"), 0o700))
			daemontest.Must(t, r.Reload(r.mustLoad(good)))
			for name, value := range r.observe() {
				if value == before[name] {
					t.Errorf("the good reload has left %s at %s", name, value)
				}
			}
			if cache := r.Status().Cache; cache.CapacityBytes != 100<<10 || cache.Bytes > cache.CapacityBytes {
				t.Errorf("the cache is %+v", cache)
			}
		})
	}
}
