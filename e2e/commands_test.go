package e2e

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/icdn-go/icdn/ndn"
)

func TestInitCheckAndKeygen(t *testing.T) {
	l := newLab(t)
	l.contains(l.run("", "icdnd", "init", "net"), "net/network.yaml", "net/sea.key", "net/origin.yaml")
	l.contains(l.run("", "icdnd", "check", "-c", "net/lax.yaml"), "ok: node lax")
	l.contains(l.run("", "icdnd", "check", "-c", "net/origin.yaml"), "plain forwarder")
	l.fails("already exists", "", "icdnd", "init", "net", "--node", "new,sea")
	if _, err := os.Stat(l.path("net/new.key")); err == nil {
		t.Error("a failed init left files")
	}
	l.run("", "icdnd", "init", "far", "--node", "a=udp://192.0.2.1", "--origin", "/x/v=1=tcp://192.0.2.9:7000")
	l.contains(l.run("", "icdnd", "check", "-c", "far/a.yaml")+l.read("far/network.yaml"), "ok", "/x/v=1", "udp://192.0.2.1:6363")

	key := l.read("net/sea.key")
	l.fails("already exists", "", "icdnd", "keygen", "net/sea.key")
	if public := l.run("", "icdnd", "keygen", "new.key"); len(public) != 45 || l.read("net/sea.key") != key {
		t.Errorf("keygen printed %q, or replaced a key", public)
	}
	if info, _ := os.Stat(l.path("new.key")); info.Mode().Perm() != 0o600 {
		t.Errorf("the key's mode is %v", info.Mode())
	}
}

func TestServeAndGet(t *testing.T) {
	l := newLab(t)
	l.forwarder("f", "")
	files := map[string]string{"empty": l.randomFile("files/empty", 0), "exact": l.randomFile("files/exact", 16000), "d/a%20%25%C3%A9": l.randomFile("files/d/a %é", 99_999)}
	l.write("secret", "not served")
	l.must(os.Symlink("../secret", l.path("files/link")))
	l.must(syscall.Mkfifo(l.path("files/pipe"), 0o644))
	l.serve("f", "/folder", "files")
	for name, content := range files {
		l.getEquals("f", "/folder/"+name, content)
	}
	for _, name := range []string{"link", "...../secret", "..%2Fsecret", "pipe", "d", "exact/v=1"} {
		l.fails("the producer has nothing named", "f", "icdnd", "get", "/folder/"+name)
	}
	l.fails("no route to /nowhere", "f", "icdnd", "get", "/nowhere")
	l.fails("no route", "f", "icdnd", "ping", "-c", "1", "/nowhere")
	l.fails("NDN_CLIENT_TRANSPORT", "absent", "icdnd", "get", "/a")

	l.serve("f", "/file/v=7", "files/exact", "--size", "100")
	l.getEquals("f", "/file", files["exact"])
	piped := l.command(context.Background(), "f", "icdnd", "serve", "/piped")
	piped.Stdin = strings.NewReader("from standard input")
	l.awaitOutput(l.startCommand(piped), "serving")
	l.run("f", "icdnd", "get", "/piped", "-o", "copy")
	l.contains(l.read("copy"), "from standard input")

	changed := l.randomFile("files/exact", 20_000)
	l.must(os.Chtimes(l.path("files/exact"), time.Now(), time.Now().Add(time.Hour)))
	l.eventually("the new version", func() bool { return l.run("f", "icdnd", "get", "/folder/exact") == changed })
}

func TestAFailedGetLeavesTheOldFile(t *testing.T) {
	l := newLab(t)
	l.forwarder("f", "")
	l.write("out/copy", "old")
	producer := l.dial(l.socket("f"))
	l.must(producer.Register(ndn.MustParseName("/a")))
	get := l.start("f", "icdnd", "get", "/a/v=1", "-o", "out/copy")
	p, err := producer.Receive(time.Time{})
	l.must(err)
	data := ndn.Data{Name: p.Interest.Name, Content: []byte("new"), FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, 1)}
	l.must(producer.Send(ndn.Frame{Payload: data.Append(nil, ndn.Signer{})}))
	_, err = producer.Receive(time.Time{})
	l.must(err)
	code := get.stop(syscall.SIGINT)
	if left, _ := filepath.Glob(l.path("out/*")); code == 0 || len(left) != 1 || l.read("out/copy") != "old" {
		t.Errorf("exit status %d, files %v", code, left)
	}
}

func TestEveryTransportSurvivesMalformedPackets(t *testing.T) {
	l := newLab(t)
	d := l.plan("f")
	uris, extra := []string{l.socket("f"), d.udp(), d.tcp()}, []string{}
	if probe, err := net.Listen("tcp6", "[::1]:0"); err == nil {
		l.must(probe.Close())
		extra = []string{fmt.Sprint("udp://[::1]:", d.port), fmt.Sprint("tcp://[::1]:", d.port)}
	}
	d.configure("", extra...).boot()
	content := l.randomFile("file", 300_000)
	l.serve("f", "/a", "file")
	for _, uri := range append(uris, extra...) {
		conn, before := l.dial(uri), d.status().Drops["malformed"]
		for _, junk := range []string{"\x05\x02\x07\x00", "\x06\x03\x07\x09\x00", "\x64\x02\x63\x00"} {
			l.must(conn.Send(ndn.Frame{Payload: []byte(junk)}))
		}
		var got strings.Builder
		if _, err := conn.Get(ndn.MustParseName("/a"), &got, nil); err != nil || got.String() != content {
			t.Errorf("%s: %v", uri, err)
		}
		if counted := d.status().Drops["malformed"] - before; counted != 3 {
			t.Errorf("%s: %d malformed packets were counted", uri, counted)
		}
	}
	for _, junk := range []string{"\x05\xfe\xff\xff\xff\xff", "POST / HTTP/1.1\r\n"} {
		conn := l.dial(d.tcp())
		l.must(conn.Send(ndn.Frame{Payload: []byte(junk)}))
		if _, err := conn.Receive(time.Now().Add(patience)); err == nil || !strings.Contains(err.Error(), "closed") {
			t.Errorf("%q: %v", junk, err)
		}
	}
	l.write("again.yaml", "listen: [\n  \"unix://f.sock\"]")
	l.fails("again.yaml:2: listen[0]: cannot listen on "+l.socket("f")+": another forwarder", "", "icdnd", "run", "-c", "again.yaml")
}
