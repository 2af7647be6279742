package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func (d *daemon) awaitDrops(reason string) {
	d.lab.Helper()
	d.lab.eventually("a drop for "+reason, func() bool { return d.status().Drops[reason] > 0 })
}

func (l *lab) connect(network, from, to string) net.Conn {
	l.Helper()
	local := map[string]net.Addr{"tcp": &net.TCPAddr{IP: net.ParseIP(from)}, "udp": &net.UDPAddr{IP: net.ParseIP(from)}}[network]
	conn, err := (&net.Dialer{LocalAddr: local}).Dial(network, to)
	l.must(err)
	l.must(conn.SetDeadline(time.Now().Add(patience)))
	l.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (l *lab) expectClosed(conn net.Conn) {
	l.Helper()
	if n, err := conn.Read(make([]byte, 1)); n > 0 || errors.Is(err, os.ErrDeadlineExceeded) {
		l.Errorf("the connection to %s was not closed: %v", conn.RemoteAddr(), err)
	}
}

func TestAFloodIsRefusedAndOthersAreServed(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("file", mib)
	d := l.forwarder("f", "limits: {pending_per_face: 1000, lifetime: 1m, faces: 4, reassembly: 1}")
	l.serve("f", "/file", "file")
	l.must(l.dial(l.socket("f")).Register(ndn.MustParseName("/silent")))
	flood := l.dial(d.tcp())
	for i := range 5000 {
		l.must(flood.SendInterest(ndn.Interest{Name: ndn.MustParseName(fmt.Sprint("/silent/", i)), Lifetime: time.Hour}))
	}
	for range 4000 {
		if p, err := flood.Receive(time.Now().Add(patience)); err != nil || p.NackReason != ndn.NackCongestion {
			t.Fatal(p, err)
		}
	}
	l.getEquals("f", "/file", content)
	if s := d.status(); s.PITEntries != 1000 || s.Drops["pit_full"] != 4000 || s.Drops["lifetime_cut"] != 1000 {
		t.Errorf("%d Interests are pending, and the drops are %v", s.PITEntries, s.Drops)
	}
	for _, sequence := range []uint64{10, 20} {
		l.must(errors.Join(flood.Send(ndn.Frame{Payload: []byte{5}, Sequence: sequence, FragCount: 2}), flood.Flush()))
	}
	d.awaitDrops("reassembly")
	for range 3 {
		l.dial(d.tcp())
	}
	d.awaitDrops("face_limit")
}

func TestHTTPLimits(t *testing.T) {
	s := newSite(t, 1, "limits: {http_connections: 3, http_headers: 2KiB}")
	d := s.nodes[0]
	d.expect(431, "over 2048 bytes", "GET /", "X-Long: "+strings.Repeat("a", 3000))
	d.awaitDrops("http_header_limit")
	for range 3 {
		s.connect("tcp", "127.0.0.1", d.http)
	}
	s.expectClosed(s.connect("tcp", "127.0.0.1", d.http))
	d.awaitDrops("http_connection_limit")
}

// inNamespace gives the test a network of its own, in which loopback also has these addresses.
func (l *lab) inNamespace(addresses ...string) bool {
	isolated := l.isolated()
	for i := 0; isolated && i < len(addresses); i++ {
		l.run("", "ip", "address", "add", addresses[i], "dev", "lo")
	}
	return isolated
}

func TestAllowLists(t *testing.T) {
	s := planSite(t, 1, "")
	if !s.inNamespace("192.0.2.1", "192.0.2.2") {
		return
	}
	const lists = "allow: {listen: 192.0.2.1, http: 192.0.2.0/31, admin: 127.0.0.1, dns: 192.0.2.1}\ndns: 127.0.0.1:53"
	d := s.boot(lists).nodes[0]
	ndnPort, interest := strings.TrimPrefix(d.udp(), "udp://"), (&ndn.Interest{Name: ndn.MustParseName("/a")}).Append(nil)
	query := []byte("\x00\x01\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x01a\x00\x00\x01\x00\x01")
	var listed []net.Conn
	for i, c := range []struct {
		network, to string
		request     []byte
	}{{"tcp", ndnPort, interest}, {"udp", ndnPort, interest}, {"udp", "127.0.0.1:53", query}, {"tcp", d.http, []byte("GET / HTTP/1.0\r\n\r\n")}} {
		_, _ = s.connect(c.network, "192.0.2.2", c.to).Write(c.request)
		s.eventually("a refusal at "+c.to, func() bool { return d.status().Drops["not_allowed"] == uint64(i+1) })
		listed = append(listed, s.connect(c.network, "192.0.2.1", c.to))
		_, sent := listed[i].Write(c.request)
		_, received := listed[i].Read(make([]byte, 9000))
		s.must(errors.Join(sent, received))
	}
	s.expectClosed(s.connect("tcp", "192.0.2.1", d.admin))
	d.configure("directory: network.yaml\n" + strings.Replace(lists, "192.0.2.1", "192.0.2.2", 1)).reload("msg=reloaded")
	s.expectClosed(listed[0])
}

func TestAnUnknownUDPSourceDrawsLittleUntilItProvesItself(t *testing.T) {
	l := newLab(t)
	if !l.inNamespace("192.0.2.1", "198.51.100.1") {
		return
	}
	content := l.randomFile("file", 4*mib)
	d := l.plan("f").configure("limits: {udp_stranger: 20KiB}", "udp://192.0.2.1:6363").boot()
	l.serve("f", "/a/v=1", "file")
	l.getEquals("f", "/a", content)
	const asked = 100
	for i := range asked { // a forger can vary the port
		_, err := l.connect("udp", "198.51.100.1", "192.0.2.1:6363").Write((&ndn.Interest{Name: ndn.MustParseName(fmt.Sprint("/a/v=1/seg=", i))}).Append(nil))
		l.must(err)
	}
	l.eventually("nearly all to be refused", func() bool { return d.status().Drops["udp_limit"] >= asked-10 })

	// At 20 KiB a second this would take minutes.
	l.plan("router").configure(`routes: [{prefix: /a, face: "udp://192.0.2.1:6363"}]`, "udp://198.51.100.1:6363").boot()
	l.getEquals("router", "/a", content)
}

func TestAnNdnsecCertificateWorksAsAnOriginsKey(t *testing.T) {
	l := newLab(t)
	l.need("ndnsec", "ndnserve")
	content, origin := l.randomFile("files/forged", 50_000), l.origin("origin")
	c := l.planCDN(1, videoAt(origin))
	for _, kind := range []string{"r", "e"} {
		prefix := "/video/" + kind
		certificate := l.run("", "ndnsec", "key-gen", "-t", kind, prefix)
		l.directory("add-origin", "network.yaml", prefix, "addresses="+origin.udp(), "public_key="+certificate)
		l.directory("add-origin", "network.yaml", "/video", "public_key="+certificate)
		server := l.command(context.Background(), "origin", "ndnserve", "-S", "id:"+prefix, prefix)
		server.Stdin = strings.NewReader(content)
		l.awaitOutput(l.startCommand(server), "Published")
	}
	d := c.boot("").nodes[0]
	for _, name := range []string{"/video/r", "/video/e"} {
		l.eventually(name, func() bool { got, _, _ := l.try("n0", "icdnd", "get", name); return got == content })
	}
	l.fails("no route", "n0", "icdnd", "get", "/video/forged")
	d.awaitDrops("signature")
}

func TestOddFileNamesThroughTheGateway(t *testing.T) {
	l := newLab(t)
	files := map[string]string{"/empty": l.randomFile("files/empty", 0), "/d/a%20%25%C3%A9": l.randomFile("files/d/a %é", 9999), "/50%2541+=": l.randomFile("files/50%41+=", 9)}
	l.write("secret", "not served")
	l.must(os.Symlink("..", l.path("files/up")))
	d := l.planCDN(1, strings.Replace(videoAt(l.origin("origin")), "immutable", "host: shop.example, immutable", 1)).boot("").nodes[0]
	for target, content := range files {
		d.expect(200, content, "GET "+target)
	}
	d.expect(404, "", "GET /up/secret")
	d.expect(404, "", "GET /%2E%2E/secret")
}

func TestAStrangerCannotPurge(t *testing.T) {
	l := newLab(t)
	content := l.randomFile("files/film", 1000)
	c := l.planCDN(2, videoAt(l.origin("origin")))
	l.write("forged.yaml", "%s", l.read("network.yaml"))
	l.must(os.Remove(l.path("n1.key")))
	l.directory("add-node", "forged.yaml", "n1", "public_key="+l.run("", "icdnd", "keygen", "n1.key"))
	d, stranger := c.nodes[0].configure("directory: network.yaml").boot(), c.nodes[1].configure("directory: forged.yaml").boot()
	l.getEquals("n0", "/video/film", content)
	l.contains(l.run("", "icdnd", "purge", "/video", "--admin", stranger.admin), "not reached   n0")
	if status := d.status(); status.Cache.Packets == 0 || status.Peers[0].Alive {
		t.Errorf("the stranger was believed: %+v", status)
	}
}

func TestAFloodAtAnEdgeLeavesRoomAtTheOrigin(t *testing.T) {
	l := newLab(t)
	content, origin := l.randomFile("files/film", mib), l.origin("origin")
	l.must(l.dial(l.socket("origin")).Register(ndn.MustParseName("/silent")))
	c := l.planCDN(1, videoAt(origin))
	l.directory("add-origin", "network.yaml", "/silent", "addresses="+origin.udp())
	d, flood := c.boot("").nodes[0], l.dial(l.socket("n0"))
	for i := range 70_000 {
		l.must(flood.SendInterest(ndn.Interest{Name: ndn.MustParseName(fmt.Sprint("/silent/", i)), Lifetime: time.Minute}))
	}
	l.must(flood.Flush())
	l.eventually("the refusals", func() bool { return d.status().Drops["pit_full"] > 50_000 })
	if l.getEquals("n0", "/video/film", content); origin.status().Drops["pit_full"] > 0 {
		t.Error("the origin refused the edge")
	}
}
