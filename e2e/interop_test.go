package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
)

// isolated reruns the test in a network namespace that has only loopback, for programs that listen
// on every interface. It returns true in that rerun.
func (l *lab) isolated() bool {
	if os.Getenv("ICDN_TEST_ISOLATED") != "" {
		return true
	}
	l.needInstalled("unshare", "ip")
	if output, err := exec.Command("unshare", "-rn", "true").CombinedOutput(); err != nil && os.Getenv("CI") == "" {
		l.Skipf("cannot make a network namespace: %s", output)
	}
	self, err := os.Executable()
	l.must(err)
	cmd := exec.CommandContext(l.Context(), "unshare", "-rn", "sh", "-c", `ip link set lo up && exec "$@"`, "sh", self, "-test.v", "-test.run=^"+l.Name()+"$")
	cmd.Env = append(os.Environ(), "ICDN_TEST_ISOLATED=1")
	output, err := cmd.CombinedOutput()
	if l.Log(string(output)); err != nil {
		l.Fatal(err)
	}
	return false
}

func (l *lab) writeNFDConfig(label string, port int) {
	l.write(label+".conf", `face_system {
  unix {
    path %s
  }
  tcp {
    port %d
  }
  udp {
    port %[2]d
    mcast no
  }
}
authorizations {
  authorize {
    certfile any
    privileges {
      faces
      fib
      cs
      strategy-choice
    }
  }
}
rib {
  localhost_security {
    trust-anchor {
      type any
    }
  }
}
`, l.path(label+".sock"), port)
}

// peerForwarder starts NFD or ndnd with <label>.sock and a port.
func (l *lab) peerForwarder(program, label string, port int) *process {
	var p *process
	if program == "nfd" {
		l.writeNFDConfig(label, port)
		p = l.start(label, "nfd", "-c", label+".conf")
	} else {
		l.write(label+".yml", `faces:
  udp: {enabled_multicast: false, port_unicast: %d}
  tcp: {port_unicast: %[1]d}
  unix: {socket_path: %s}
  websocket: {enabled: false}
`, port, l.path(label+".sock"))
		p = l.start(label, "ndnd", "fw", "run", label+".yml")
	}
	l.awaitPeerForwarder(label)
	return p
}

func (l *lab) awaitPeerForwarder(label string) {
	l.eventually(label+" to start", func() bool {
		conn, err := client.Dial(l.Context(), l.socket(label))
		if err == nil {
			defer conn.Close()
			command := nfdproto.Command("rib", "register", nfdproto.Parameters{nfdproto.Name: name("/up")})
			command.Lifetime = 200 * time.Millisecond // NFD listens before it answers
			_, err = conn.Ask(command)
		}
		return err == nil
	})
}

// ndnTools prepares the key that ndn-cxx programs would otherwise race to create.
func (l *lab) ndnTools() {
	l.need("ndnsec", "ndnserve", "ndnget", "ndnping", "ndnpingserver", "nfdc")
	l.run("", "ndnsec", "key-gen", "/test")
}

func TestNDNToolsAcrossTheCDN(t *testing.T) {
	l := newLab(t)
	l.ndnTools()
	content, origin := l.randomFile("file", 3<<20), l.forwarder("origin", "")
	l.planCDN(3, videoAt(origin)).boot("")
	serve := l.command(context.Background(), "origin", "ndnserve", "/video/film")
	serve.Stdin = strings.NewReader(content)
	l.startCommand(serve)
	l.start("origin", "ndnpingserver", "/video")
	l.eventually("both to register", func() bool { return origin.status().FIBEntries == 2 })
	if l.run("n0", "ndnget", "/video/film") != content {
		t.Error("ndnget's copy differs")
	}
	l.getEquals("n1", "/video/film", content)
	l.contains(l.run("n2", "ndnping", "-c", "2", "-i", "10", "/video"), "2 received")
	l.serve("origin", "/video/ours", "file")
	if l.run("n2", "ndnget", "/video/ours") != content {
		t.Error("ndnget's copy from icdnd serve differs")
	}
}

func TestEveryNfdcSubcommand(t *testing.T) {
	l := newLab(t)
	l.ndnTools()
	l.forwarder("f", "")
	far := l.forwarder("far", "")
	content := l.randomFile("file", 8000*600)
	l.serve("f", "/file", "file")
	l.getEquals("f", "/file", content)
	o := l.operator("f")
	for i := range 1000 {
		l.must(o.conn.Register(name(fmt.Sprint("/many/", i))))
	}
	nfdc := func(line string, want ...string) string {
		t.Helper()
		output := l.run("f", append([]string{"nfdc"}, strings.Fields(line)...)...)
		l.contains(output, want...)
		return output
	}
	id := regexp.MustCompile(`id=(\d+)`).FindStringSubmatch(nfdc("face create "+far.udp()+" mtu 1400", "face-created", "mtu=1400"))[1]
	for _, step := range [][]string{
		{"face create " + far.udp() + " mtu 1400", "face-exists"},
		{"face create " + far.udp() + " persistency permanent congestion-marking off", "face-updated", "congestion-marking=off"},
		{"face list scheme udp4", "faceid=" + id, "permanent"},
		{"face show " + id, "mtu=1400"},
		{"channel list", "unix://", "udp4://", "tcp4://"},
		{"route add /a " + id + " cost 7 capture expires 60000", "route-add-accepted", "flags=child-inherit|capture"},
		{"route add /b " + far.tcp(), "route-add-accepted"},
		{"route show /a", "origin=static cost=7"},
		{"route list", "/many/999"},
		{"fib list", "/many/999", "/a nexthops={faceid=" + id + " (cost=7)}"},
		{"route remove /a " + id, "route-removed"},
		{"strategy set /a /localhost/nfd/strategy/asf/v=5/probing-interval~5000", "strategy-set"},
		{"strategy show /a/b", "asf/v=5/probing-interval~5000"},
		{"strategy unset /a", "strategy-unset"},
		{"strategy list", "best-route/v=5"},
		{"cs erase /file count 300", "count=300"},
		{"cs erase /file", "count=301"},
		{"cs config capacity 1000 admit off", "capacity=1000 admit=off serve=on"},
		{"cs info", "nEntries=0"},
		{"status", "version=icdnd"},
		{"status report", "Strategy choices"},
		{"status report xml", "<nfdStatus", "/many/999"},
		{"face destroy " + id, "face-destroyed"},
	} {
		nfdc(step[0], step[1:]...)
	}
	l.fails("Unknown strategy", "f", "nfdc", "strategy", "set", "/a", "/localhost/nfd/strategy/none")
}

func TestNFD(t *testing.T)  { testPeerForwarder(t, "nfd") }
func TestNdnd(t *testing.T) { testPeerForwarder(t, "ndnd") }

// testPeerForwarder uses another forwarder as an origin, as a downstream router and as a host to attach to.
func testPeerForwarder(t *testing.T, program string) {
	l := newLab(t)
	if l.need(program); !l.isolated() {
		return
	}
	const originPort, downstreamPort, hostPort = 7100, 7200, 7300
	content := l.randomFile("files/film", 2<<20)
	if program == "nfd" {
		l.ndnTools()
	}
	l.peerForwarder(program, "origin", originPort)
	l.peerForwarder(program, "downstream", downstreamPort)
	host := l.peerForwarder(program, "host", hostPort)
	c := l.planCDN(2, fmt.Sprintf(`origins:
  - {prefix: /udp, addresses: "udp://127.0.0.1:%d"}
  - {prefix: /tcp, addresses: "tcp://127.0.0.1:%[1]d"}
  - {prefix: /local, addresses: "udp://127.0.0.1:%d"}`, originPort, hostPort))
	attached := c.nodes[0].configure("directory: network.yaml\nattach: unix://host.sock").boot()
	edge := c.nodes[1].configure("directory: network.yaml\nmtu: 1400").boot()
	downstream := l.operator("downstream")
	for _, scheme := range []string{"udp", "tcp"} {
		l.serve("origin", "/"+scheme, "files")
		face := downstream.do(200, "faces/create", nfdproto.Parameters{nfdproto.URI: fmt.Sprintf("%s4://127.0.0.1:%d", scheme, edge.port)})
		downstream.do(200, "rib/register", nfdproto.Parameters{nfdproto.Name: name("/" + scheme), nfdproto.FaceID: face[nfdproto.FaceID]})
		l.eventually("the route over "+scheme, func() bool {
			_, _, err := l.try("downstream", "icdnd", "ping", "-c", "1", "-o", "200", "/"+scheme)
			return err == nil
		})
		l.getEquals("downstream", "/"+scheme+"/film", content)
	}
	l.getEquals("host", "/udp/film", content)
	host.stop(syscall.SIGTERM)
	l.eventually("the node to notice", func() bool { code, _ := attached.get("/readyz"); return code != 200 })
	l.peerForwarder(program, "host", hostPort)
	attached.awaitReady()
	l.getEquals("host", "/tcp/film", content)

	l.fails("", "host", "icdnd", "ping", "-c", "3", "-i", "1", "-o", "500", "/local")
	l.eventually("the loop to end", func() bool { return attached.status().PITEntries+edge.status().PITEntries == 0 })
	l.serve("host", "/local", "files")
	l.getEquals("n1", "/local/film", content)
	l.getEquals("host", "/local/film", content)
}
