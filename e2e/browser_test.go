package e2e

import (
	"context"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// browser is a tab of headless Chromium.
type browser struct {
	*lab
	ctx context.Context
}

func (l *lab) browser() browser {
	l.needInstalled("chromium")
	path, _ := exec.LookPath("chromium")
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	ctx, closeBrowser := chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	ctx, closeTab := chromedp.NewContext(ctx)
	l.Cleanup(func() { closeTab(); closeBrowser(); cancel() })
	return browser{l, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.Helper()
	b.must(chromedp.Do(b.ctx, steps...))
}

// await evaluates an expression until it is true.
func (b browser) await(expression string) {
	b.Helper()
	b.eventually(expression, func() bool {
		holds, _ := chromedp.Run(b.ctx, chromedp.Evaluate[bool]("Boolean("+expression+")"))
		return holds
	})
}

func TestAVideoPlaysAndSeeksInChromium(t *testing.T) {
	parallelUnlessRace(t)
	s := planSite(t, 3, "")
	s.needInstalled("ffmpeg")
	b := s.browser()
	s.write("site/index.html", `<!doctype html><video src="film.webm" muted autoplay></video>`)
	s.run("", "ffmpeg", "-f", "lavfi", "-i", "testsrc=size=160x120:rate=10:duration=120,noise=alls=100:allf=t", "-c:v", "libvpx", "-g", "10",
		"-deadline", "realtime", "-cpu-used", "16", "-qmax", "4", "-b:v", "10M", "site/film.webm")
	s.Handle("/", http.FileServer(http.Dir(s.path("site"))))
	s.write("network.yaml", "%s", strings.Replace(s.read("network.yaml"), shopHost, "127.0.0.1", 1))
	s.boot("")

	b.do(chromedp.Navigate("http://" + s.nodes[0].http + "/"))
	const video = `document.querySelector("video")`
	b.await(video + ".currentTime > 0.3")
	b.await(video + ".currentTime = 110")
	b.await(video + ".currentTime > 110.3 && !" + video + ".error")
	s.eventually("a range in the access log", func() bool { return strings.Count(s.read("n0.log"), `film.webm HTTP/1.1" 206`) >= 2 })
}

func TestBehindNginx(t *testing.T) {
	s := newSite(t, 2, "")
	s.needInstalled("nginx")
	content := s.randomFile("film", 3*mib)
	s.file("/film", holding(content))
	front := &daemon{lab: s.lab, name: "nginx", http: fmt.Sprint("127.0.0.1:", s.port())}
	s.write("nginx.conf", `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
  access_log off; proxy_buffering off;
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
  server { listen %s; location / { proxy_pass http://%s; proxy_set_header Host $host; } }
}`, front.http, s.nodes[0].http)
	s.start("", "nginx", "-p", s.dir, "-e", "stderr", "-c", "nginx.conf")
	s.eventually("nginx", func() bool { _, err := os.Stat(s.path("nginx.pid")); return err == nil })
	front.expect(200, content, "GET /film")
	s.contains(front.expect(206, content[5:10], "GET /film", "Range: bytes=5-9").Get("Cache-Status"), "icdn-n0; hit")
}
