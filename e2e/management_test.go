package e2e

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coder/websocket"

	"github.com/icdn-go/icdn/internal/client"
	. "github.com/icdn-go/icdn/internal/client/nfdproto" //nolint:revive,staticcheck // the element names read best bare
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

var name = ndn.MustParseName

// operator sends management commands.
type operator struct {
	*lab
	conn *client.Conn
}

func (l *lab) operator(at string) operator { return operator{l, l.dial(l.socket(at))} }

func (o operator) do(code uint64, command string, parameters Parameters) Parameters {
	o.Helper()
	module, verb, _ := strings.Cut(command, "/")
	return o.expect(code, Command(module, verb, parameters))
}

func (o operator) expect(code uint64, command ndn.Interest) Parameters {
	o.Helper()
	reply, err := o.conn.Ask(command)
	o.must(err)
	response := DecodeResponse(reply.Content)
	if response.Code != code {
		o.Errorf("%s: got %+v, want %d", command.Name, response, code)
	}
	return response.Body
}

// dataset returns the values of a dataset's records.
func (o operator) dataset(path string, arguments ...ndn.Component) (records [][]byte) {
	o.Helper()
	var content []byte
	for next := (ndn.Interest{Name: name("/localhost/nfd/" + path).Append(arguments...), CanBePrefix: true, MustBeFresh: true}); ; {
		data, err := o.conn.Ask(next)
		o.must(err)
		content = append(content, data.Content...)
		versioned, last := data.Name.Split()
		if slices.Equal(last, data.FinalBlockID) {
			break
		}
		segment, _ := last.Number(ndn.TypeSegment)
		next = ndn.Interest{Name: versioned.Append(ndn.NumberComponent(ndn.TypeSegment, segment+1))}
	}
	for _, record := range tlv.Elements(content) {
		records = append(records, record)
	}
	return records
}

func number(record []byte, typ uint64) uint64 {
	n, _ := tlv.Number(tlv.Find(record, typ))
	return n
}

// fib returns each prefix with its costs.
func (o operator) fib() string {
	var text string
	for _, record := range o.dataset("fib/list") {
		text += " " + ndn.Name(tlv.Find(record, Name)).String()
		for typ, hop := range tlv.Elements(record) {
			if typ != Name {
				text += fmt.Sprint(":", number(hop, Cost))
			}
		}
	}
	return text
}

func (o operator) face(uri string) []byte {
	filter := tlv.Append(nil, 150, tlv.Append(nil, URI, []byte(uri)))
	return append(o.dataset("faces/query", ndn.NewComponent(ndn.TypeGeneric, filter)), nil)[0]
}

func TestRIBInheritanceCaptureAndExpiry(t *testing.T) {
	l := newLab(t)
	l.forwarder("f", "")
	a, b, c := l.operator("f"), l.operator("f"), l.operator("f")
	route := func(prefix string, cost, flags uint64) Parameters {
		return Parameters{Name: name(prefix), Cost: cost, Flags: flags}
	}
	b.do(200, "rib/register", route("/a/b", 20, 0))
	c.do(200, "rib/register", route("/a/b/c", 30, Capture|ChildInherit))
	b.do(200, "rib/register", route("/a/b/c/d", 40, 0))
	a.do(200, "rib/register", route("/", 10, ChildInherit))
	a.do(200, "rib/register", Parameters{Name: name("/"), Origin: uint64(255), Cost: uint64(15)})
	if got := a.fib(); got != " /:10 /a/b:10:20 /a/b/c:30 /a/b/c/d:30:40" {
		t.Error(got)
	}
	a.do(200, "rib/unregister", Parameters{Name: name("/")})
	c.conn.Close()
	l.eventually("the routes of a closed face to go", func() bool { return a.fib() == " /:15 /a/b:15:20 /a/b/c/d:15:40" })
	a.do(200, "rib/register", Parameters{Name: name("/brief"), ExpirationPeriod: uint64(1000)})
	l.contains(a.fib(), "/brief")
	l.eventually("a route to expire", func() bool { return !strings.Contains(a.fib(), "/brief") })

	a.do(410, "rib/register", Parameters{Name: name("/x"), FaceID: uint64(9999)})
	a.do(414, "rib/register", Parameters{Name: name(strings.Repeat("/x", 33))})
	a.do(400, "rib/register", Parameters{})
	a.do(200, "fib/add-nexthop", route("/direct", 7, 0))
	l.contains(a.fib(), "/direct:7")
	if a.do(200, "fib/remove-nexthop", Parameters{Name: name("/direct")}); strings.Contains(a.fib(), "/direct") {
		t.Error("the next hop is still there")
	}
}

func TestAnnouncementsAndTheOldSignedForm(t *testing.T) {
	l := newLab(t)
	l.forwarder("f", "")
	o := l.operator("f")
	announcement := ndn.Data{Name: name("/p/32=PA/v=1/seg=0"), ContentType: ndn.ContentAnnouncement, Content: tlv.AppendNumber(nil, ExpirationPeriod, 60_000)}
	command := ndn.Interest{Name: name("/localhost/nfd/rib/announce")}
	command.Sign(ndn.Signer{}, announcement.Append(nil, ndn.Signer{}), time.Now(), 1)
	if body := o.expect(200, command); body.Number(Origin, 0) != 129 || body.Number(ExpirationPeriod, 0) != 60_000 {
		t.Errorf("got %v", body)
	}
	o.expect(400, ndn.Interest{Name: name("/localhost/nfd/rib/announce")})
	parameters := ndn.NewComponent(ndn.TypeGeneric, Parameters{Name: name("/old")}.Encode())
	o.expect(200, ndn.Interest{Name: name("/localhost/nfd/rib/register").Append(parameters, ndn.Generic("time"), ndn.Generic("nonce"), ndn.Generic("info"), ndn.Generic("value"))})
	if got := o.fib(); got != " /p:2048 /old:0" {
		t.Error(got)
	}
	for i := range 1500 {
		o.do(200, "rib/register", Parameters{Name: name(fmt.Sprint("/many/segments/", i))})
	}
	if got := len(o.dataset("rib/list")); got != 1502 {
		t.Errorf("rib/list has %d entries", got)
	}
}

func TestFaceCommandsAndEvents(t *testing.T) {
	l := newLab(t)
	l.forwarder("f", "")
	far := l.forwarder("far", "")
	o, watcher := l.operator("f"), l.operator("f")
	udp, tcp := strings.Replace(far.udp(), "udp", "udp4", 1), strings.Replace(far.tcp(), "tcp", "tcp4", 1)
	id := o.do(200, "faces/create", Parameters{URI: udp, MTU: uint64(1000)})[FaceID]
	if again := o.do(409, "faces/create", Parameters{URI: udp}); again[FaceID] != id || again[MTU] != uint64(1000) {
		t.Errorf("got %v", again)
	}
	o.do(409, "faces/update", Parameters{FaceID: id, Flags: uint64(1), Mask: uint64(1)})
	o.do(200, "faces/update", Parameters{FaceID: id, Flags: uint64(0), Mask: uint64(4), Persistency: uint64(2)})
	if row := o.face(udp); number(row, Flags) != 0 || number(row, Persistency) != 2 {
		t.Errorf("the update is not listed: %x", row)
	}
	o.do(404, "faces/update", Parameters{FaceID: uint64(9999)})
	o.do(406, "faces/create", Parameters{URI: "ether://[01:00:5e:00:17:aa]"})
	o.do(400, "faces/create", Parameters{URI: "udp://localhost:1"})
	o.do(504, "faces/create", Parameters{URI: fmt.Sprint("tcp4://127.0.0.1:", l.port())})
	o.do(200, "faces/destroy", Parameters{FaceID: id})

	permanent := o.do(200, "faces/create", Parameters{URI: tcp, Persistency: uint64(2)})[FaceID]
	o.do(200, "rib/register", Parameters{Name: name("/a"), FaceID: permanent})
	far.stop(syscall.SIGKILL)
	far.boot()
	var kinds []uint64
	for sequence := 0; len(kinds) < 5; sequence++ {
		event, err := watcher.conn.Ask(ndn.Interest{Name: name(fmt.Sprint("/localhost/nfd/faces/events/seq=", sequence)), Lifetime: patience})
		l.must(err)
		if fields := tlv.Find(event.Content, 192); number(fields, FaceID) == id || number(fields, FaceID) == permanent {
			kinds = append(kinds, number(fields, 193))
		}
	}
	if fmt.Sprint(kinds) != "[1 2 1 4 3]" {
		t.Errorf("events %v, want created, destroyed, created, down, up", kinds)
	}
	content := l.randomFile("file", 50_000)
	l.serve("far", "/a", "file")
	l.getEquals("f", "/a", content)
}

func TestStaticRoutesMTUAndIdleFaces(t *testing.T) {
	l := newLab(t)
	far := l.forwarder("far", "mtu: 1200\nidle_timeout: 1s")
	near := l.forwarder("near", fmt.Sprintf("faces: [{address: %q, mtu: 300}]\nroutes: [{prefix: /a, face: %[1]q, cost: 5}]", far.udp()))
	long := "/a/" + strings.Repeat("x", 500)
	content := l.randomFile("file", 200_000)
	l.serve("far", long, "file")
	l.getEquals("near", long, content)
	o := l.operator("near")
	if row := o.face(strings.Replace(far.udp(), "udp", "udp4", 1)); number(row, MTU) != 300 || o.fib() != " /a:5" {
		t.Errorf("face %x, FIB %s", row, o.fib())
	}
	probe, err := net.Dial("udp", strings.TrimPrefix(far.udp(), "udp://"))
	l.must(err)
	defer probe.Close()
	discovery := ndn.Interest{Name: name(long), CanBePrefix: true}
	_, err = probe.Write(discovery.Append(nil))
	l.must(errors.Join(err, probe.SetDeadline(time.Now().Add(patience))))
	if size, err := probe.Read(make([]byte, 9000)); err != nil || size > 1200 {
		t.Errorf("a datagram of %d bytes: %v", size, err)
	}
	o = l.operator("far")
	l.eventually("an idle face to close", func() bool { return o.face(strings.Replace(near.udp(), "udp", "udp4", 1)) == nil })
}

func TestCacheAndStrategyCommands(t *testing.T) {
	l := newLab(t)
	d := l.forwarder("f", "")
	content := l.randomFile("file", 8000*400)
	l.serve("f", "/a", "file")
	l.getEquals("f", "/a", content)
	o := l.operator("f")
	if body := o.do(200, "cs/erase", Parameters{Name: name("/a")}); body[Count] != uint64(256) || !body.Has(Capacity) {
		t.Errorf("got %v", body)
	}
	o.do(200, "cs/config", Parameters{Capacity: uint64(10), Flags: uint64(0), Mask: uint64(1)})
	if info := o.dataset("cs/info")[0]; number(info, 135) != 10 || number(info, Flags) != 2 || number(info, Capacity) != 10 {
		t.Errorf("cs/info is %x", info)
	}
	if o.do(200, "cs/config", Parameters{Capacity: uint64(0)}); d.status().Cache.Bytes != 0 {
		t.Error("capacity 0 left packets")
	}
	const prefix = "/localhost/nfd/strategy/"
	for strategy, code := range map[string]uint64{"nope": 404, "asf/v=9": 404, "asf/v=5/max-timeouts~x": 409, "c-strategy": 409} {
		o.do(code, "strategy-choice/set", Parameters{Name: name("/a"), Strategy: name(prefix + strategy)})
	}
	set := o.do(200, "strategy-choice/set", Parameters{Name: name("/a"), Strategy: name(prefix + "asf/max-timeouts~5")})
	if got := fmt.Sprint(set[Strategy]); got != prefix+"asf/v=5/max-timeouts~5" || d.locate("/a/b").Strategy != "asf" {
		t.Errorf("set %s", got)
	}
	o.do(400, "strategy-choice/unset", Parameters{Name: name("/")})
	if o.do(200, "strategy-choice/unset", Parameters{Name: name("/a")}); d.locate("/a/b").Strategy != "best-route" {
		t.Error("unset did nothing")
	}
}

func TestManagementIsOnlyForLocalFaces(t *testing.T) {
	l := newLab(t)
	ws := fmt.Sprint("ws://127.0.0.1:", l.port())
	d := l.plan("f").configure("websocket_origins: [\"https://trusted.example\"]", ws).boot()
	// The Nack for the second Interest shows that the first has been dealt with.
	command, marker := Command("rib", "register", Parameters{Name: name("/a")}), ndn.Interest{Name: name("/marker")}
	for origin, trusted := range map[string]bool{"": true, "https://trusted.example": true, "https://evil.example": false, "null": false} {
		conn, _, err := websocket.Dial(t.Context(), ws, &websocket.DialOptions{HTTPHeader: http.Header{"Origin": {origin}}}) //nolint:bodyclose // Dial owns the body
		l.must(err)
		l.must(errors.Join(conn.Write(t.Context(), websocket.MessageBinary, command.Append(nil)), conn.Write(t.Context(), websocket.MessageBinary, marker.Append(nil))))
		if _, reply, err := conn.Read(t.Context()); err != nil || (reply[0] == 6) != trusted {
			t.Errorf("origin %q got %x, %v", origin, reply, err)
		}
		l.must(conn.CloseNow())
	}
	remote := l.dial(d.udp())
	l.must(errors.Join(remote.SendInterest(command), remote.SendInterest(marker)))
	if p, err := remote.Receive(time.Now().Add(patience)); err != nil || !p.Nack {
		t.Errorf("UDP got %+v, %v", p, err)
	}
}

func TestASlowConsumerGetsMarksAndHoldsNobodyUp(t *testing.T) {
	l := newLab(t)
	d := l.forwarder("f", "limits: {send_queue: 2MiB}")
	content := l.randomFile("file", 80_000)
	l.serve("f", "/a/v=1", "file")
	l.getEquals("f", "/a", content)
	slow := l.dial(l.socket("f"))
	ask := func() { l.must(errors.Join(slow.SendInterest(ndn.Interest{Name: name("/a/v=1/seg=0")}), slow.Flush())) }
	l.eventually("the queue to fill", func() bool {
		for range 10 {
			ask()
		}
		return d.status().Drops["queue_full"] > 0
	})
	l.getEquals("f", "/a", content)
	for marked := false; !marked; {
		p, err := slow.Receive(time.Now().Add(patience))
		l.must(err)
		marked = p.CongestionMark > 0
	}
}

func TestAttachRegistersAgainAndDoesNotLoop(t *testing.T) {
	parallelUnlessRace(t)
	l := newLab(t)
	content := l.randomFile("files/film", 2<<20)
	host, origin := l.forwarder("host", "cache: {size: 0}"), l.origin("origin")
	c := l.planCDN(2, fmt.Sprintf("origins: [{prefix: /video, addresses: %q}, {prefix: /local, addresses: %q}]", origin.udp(), host.udp()))
	attached := c.nodes[0].configure("directory: network.yaml\nattach: unix://host.sock").boot()
	c.nodes[1].configure("directory: network.yaml").boot()
	l.getEquals("host", "/video/film", content)
	for _, restarted := range []*daemon{host, attached} {
		restarted.stop(syscall.SIGKILL)
		restarted.boot()
		l.eventually("registration", func() bool { return host.locate("/video").LocalRoute != nil })
		l.getEquals("host", "/video/film", content)
	}
	for _, at := range []string{"host", "n0", "n1"} {
		l.fails("", at, "icdnd", "ping", "-c", "3", "-i", "1", "-o", "500", "/local")
	}
	l.eventually("the tables to drain", func() bool { return host.status().PITEntries+attached.status().PITEntries == 0 })
	l.serve("host", "/local", "files")
	for _, at := range []string{"host", "n1", "n0"} {
		l.getEquals(at, "/local/film", content)
	}
}
