package e2e

import (
	"crypto/sha1"
	"crypto/sha256"
	"fmt"
	"net"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

// application is a real web application behind nginx and three nodes, with a Chromium to use it in.
type application struct {
	*cdn
	chromium browser
}

// TestRealApplications has two users and a stranger use each of two applications in Chromium.
func TestRealApplications(t *testing.T) {
	l := newLab(t)
	l.needInstalled("nginx", "chromium")
	// This lab takes the files that Chromium and the nodes would put elsewhere.
	for _, variable := range []string{"HOME", "TMPDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"} {
		t.Setenv(variable, l.dir)
	}
	t.Run("DokuWiki", useDokuWiki)
	t.Run("WebDAV", useFileServer)
}

// startApplication gives nginx a virtual host with these directives, and the origin these rules. Only
// origin_host leads to that host. The site's own host is 127.0.0.1, since Chromium may resolve no name.
func startApplication(l *lab, directives, rules string) *application {
	address := fmt.Sprint("127.0.0.1:", l.port())
	l.write("nginx.conf", `daemon off; master_process off; pid nginx.pid; error_log stderr; events {}
http {
  access_log off;
  types { text/html html; text/css css; image/png png; image/gif gif; image/svg+xml svg; video/webm webm; }
  client_body_temp_path t; proxy_temp_path t; fastcgi_temp_path t; uwsgi_temp_path t; scgi_temp_path t;
  server { listen %s default_server; return 404; }
  server { listen %[1]s; server_name application.internal; %s }
}`, address, directives)
	l.start("", "nginx", "-p", l.dir, "-e", "stderr", "-c", "nginx.conf")
	l.awaitListener(address)

	c := l.planCDN(3, fmt.Sprintf(`origins:
  - prefix: /web/application
    host: 127.0.0.1
    http: http://%s
    origin_host: application.internal
    rules: %s`, address, rules))
	a := &application{cdn: c.boot(""), chromium: l.browser()}
	a.chromium.do() // This starts it, which separate contexts need.
	return a
}

func (l *lab) awaitListener(address string) {
	l.eventually("a listener at "+address, func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
}

// awaitHit waits until a node has logged a cache hit for a target that starts with path.
func (a *application) awaitHit(d *daemon, path string) {
	a.Helper()
	hit := regexp.MustCompile(`"GET //[^/]+` + regexp.QuoteMeta(path) + `.*icdn-` + d.name + `; hit`)
	a.eventually("a hit for "+path, func() bool { return hit.MatchString(a.read(d.name + ".log")) })
}

// person has a browser context, with its own cookies, passwords and cache.
type person struct {
	browser
	name    string
	fetches int
}

func (a *application) newPerson(name string) *person {
	ctx, closeContext := chromedp.NewContext(a.chromium.ctx, chromedp.WithNewBrowserContext())
	a.Cleanup(closeContext)
	return &person{browser: browser{a.lab, ctx}, name: name}
}

func (p *person) password() string { return p.name + "-password" }

func (p *person) open(d *daemon, target string) {
	p.Helper()
	p.do(chromedp.Navigate("http://" + d.http + target))
}

// evaluate returns the value of an expression, which may be a promise.
func evaluate[T any](p *person, format string, args ...any) T {
	p.Helper()
	value, err := chromedp.Run(p.ctx, chromedp.Evaluate[T](fmt.Sprintf(format, args...), chromedp.EvalAwaitPromise))
	p.must(err)
	return value
}

// awaitText waits until a page has loaded that shows the text.
func (p *person) awaitText(text string) {
	p.Helper()
	p.await(fmt.Sprintf(`document.readyState == "complete" && document.body.innerText.includes(%q)`, text))
}

// expectText checks that the page shows one text, and that another is nowhere in its source.
func (p *person) expectText(present, absent string) {
	p.Helper()
	p.contains(evaluate[string](p, "document.body.innerText"), present)
	if strings.Contains(evaluate[string](p, "document.documentElement.outerHTML"), absent) {
		p.Errorf("%s sees %q at %s", p.name, absent, evaluate[string](p, "location.href"))
	}
}

// download is a reply's status and the SHA-256 of its body.
type download struct {
	Status int    `json:"status"`
	Digest string `json:"digest"`
}

func downloadOf(content string) download {
	return download{http.StatusOK, fmt.Sprintf("%x", sha256.Sum256([]byte(content)))}
}

// fetch downloads a path from the node of the open page. A parameter that the rules ignore gets it past the
// browser's cache. A stranger sends no credentials, so the browser does not ask for any.
func (p *person) fetch(path string) download {
	p.Helper()
	p.fetches++
	separator := "?"
	if strings.Contains(path, "?") {
		separator = "&"
	}
	credentials := "same-origin"
	if p.name == "stranger" {
		credentials = "omit"
	}
	return evaluate[download](p, `(async () => {
		const reply = await fetch(%q, {credentials: %q});
		const digest = new Uint8Array(await crypto.subtle.digest("SHA-256", await reply.arrayBuffer()));
		return {status: reply.status, digest: Array.from(digest, byte => byte.toString(16).padStart(2, "0")).join("")};
	})()`, fmt.Sprint(path, separator, "utm_id=", p.fetches), credentials)
}

func (p *person) expectFile(path, content string) {
	p.Helper()
	if got := p.fetch(path); got != downloadOf(content) {
		p.Errorf("%s got %+v for %s, want %+v", p.name, got, path, downloadOf(content))
	}
}

func (p *person) expectRefusal(path string, status int) {
	p.Helper()
	if got := p.fetch(path); got.Status != status {
		p.Errorf("%s got %+v for %s, want the status %d", p.name, got, path, status)
	}
}

const (
	dokuWiki = "/usr/share/dokuwiki"
	// The wiki's own headers have to keep pages and media private, in spite of a lifetime for everything.
	wikiRules = `
      - {path: /lib/exe/css.php, drop_cookies: true}
      - {path: /lib/exe/j*.php, drop_cookies: true}
      - {path: /lib/tpl/*, ttl: 1h, drop_cookies: true}
      - {path: /lib/images/*, ttl: 1h, drop_cookies: true}
      - {path: /lib/exe/taskrunner.php, cache: false}
      - {path: /*, ttl: 1h, ignore_query: [utm_*]}`
)

func diaryOf(p *person) string { return "What only " + p.name + " may read" }
func scanOf(p *person) string  { return "%PDF-1.4 of " + p.name }

// startWiki runs Debian's DokuWiki with its settings and data in the lab. Everybody may read the start page, and
// users may edit it. Each user has a namespace that nobody else may read.
func startWiki(t *testing.T) (a *application, ann, bob *person) {
	l := newLab(t)
	l.needInstalled("php-cgi", dokuWiki+"/bin/dwpage.php")
	for _, folder := range strings.Fields("attic cache index locks log media_attic media_meta meta tmp sessions") {
		l.must(os.MkdirAll(l.path("data/"+folder), 0o755))
	}
	l.write("prepend.php", `<?php define('DOKU_CONF', '%s/conf/');`, l.dir)
	l.write("conf/local.php", `<?php $conf['savedir'] = '%s/data'; $conf['useacl'] = 1; $conf['updatecheck'] = 0; $conf['dnslookups'] = 0;`, l.dir)
	l.write("conf/plugins.local.php", `<?php $plugins['testing'] = 0;`)
	l.write("conf/acl.auth.php", "* @ALL 1\n* @user 2\nann:* @ALL 0\nann:* ann 8\nbob:* @ALL 0\nbob:* bob 8\n")
	l.write("data/pages/start.txt", "====== Welcome ======\nThe first words.\n")

	php := fmt.Sprint("127.0.0.1:", l.port())
	l.start("", "php-cgi", "-b", php, "-d", "auto_prepend_file="+l.path("prepend.php"), "-d", "session.save_path="+l.path("data/sessions"))
	l.awaitListener(php)
	a = startApplication(l, fmt.Sprintf(`root %s;
    location ~ \.php$ { include /etc/nginx/fastcgi.conf; fastcgi_pass %s; }`, dokuWiki, php), wikiRules)

	ann = a.newPerson("ann")
	bob = a.newPerson("bob")
	users := ""
	for _, p := range []*person{ann, bob} {
		users += fmt.Sprintf("%s:%x:%[1]s:%[1]s@example.org:user\n", p.name, sha1.Sum([]byte(p.password())))
		l.write("data/pages/"+p.name+"/diary.txt", "%s", diaryOf(p))
		l.write("data/media/"+p.name+"/scan.pdf", "%s", scanOf(p))
	}
	l.write("conf/users.auth.php", "%s", users)
	return a, ann, bob
}

func (p *person) logInToWiki(d *daemon) {
	p.Helper()
	p.open(d, "/doku.php?id=start&do=login")
	p.do(
		chromedp.SendKeys(chromedp.CSS("#dw__login [name=u]"), p.name),
		chromedp.SendKeys(chromedp.CSS("#dw__login [name=p]"), p.password()),
		chromedp.Click(chromedp.CSS("#dw__login [type=submit]")),
	)
	p.awaitText("Logged in as: " + p.name)
}

func useDokuWiki(t *testing.T) {
	t.Parallel()
	a, ann, bob := startWiki(t)
	stranger := a.newPerson("stranger")
	stranger.open(a.nodes[0], "/doku.php?id=start")
	stranger.expectText("The first words.", "Logged in as")
	ann.logInToWiki(a.nodes[0])
	bob.logInToWiki(a.nodes[1])
	for _, path := range []string{"/lib/exe/css.php", "/lib/exe/js.php", "/lib/exe/jquery.php", "/lib/tpl/dokuwiki/images/logo.png"} {
		a.awaitHit(a.nodes[0], path)
	}

	// Cookies hold for every port, so the users stay logged in as they move between the nodes. Each owner goes
	// first, and the others follow at the same node and at another.
	for i, owner := range []*person{ann, bob} {
		diary := "/doku.php?id=" + owner.name + ":diary"
		scan := "/lib/exe/fetch.php?media=" + owner.name + ":scan.pdf"
		owner.open(a.nodes[i], diary)
		owner.expectText(diaryOf(owner), "Permission Denied")
		owner.expectFile(scan, scanOf(owner))
		for _, other := range []*person{[]*person{bob, ann}[i], stranger} {
			for _, d := range []*daemon{a.nodes[i], a.nodes[2]} {
				other.open(d, diary)
				other.expectText("Permission Denied", diaryOf(owner))
				other.expectRefusal(scan, http.StatusForbidden)
			}
		}
	}

	ann.open(a.nodes[0], "/doku.php?id=start&do=edit")
	ann.do(
		chromedp.SetValue(chromedp.CSS("#wiki__text"), "The second words."),
		chromedp.Click(chromedp.CSS("#edbtn__save")),
	)
	ann.awaitText(" by ann") // The foot of the saved page names its author.
	ann.expectText("The second words.", "The first words.")
	bob.open(a.nodes[0], "/doku.php?id=start")
	bob.expectText("The second words.", "Logged in as: <bdi>ann")
	bob.expectText("Logged in as: bob", "The first words.")
	stranger.open(a.nodes[0], "/doku.php?id=start")
	stranger.expectText("The second words.", "Logged in as")

	ann.do(chromedp.Click(chromedp.CSS("#dokuwiki__usertools .logout a")))
	ann.awaitText("Log In")
	ann.open(a.nodes[0], "/doku.php?id=ann:diary")
	ann.expectText("Permission Denied", diaryOf(ann))
	ann.expectRefusal("/lib/exe/fetch.php?media=ann:scan.pdf", http.StatusForbidden)
	bob.open(a.nodes[0], "/doku.php?id=bob:diary")
	bob.expectText(diaryOf(bob), "Permission Denied")
}

// fileServer is nginx's WebDAV. Under /mine/ the same URLs show each user their own folder. Anybody may read
// /public/, and users may write there. No reply says anything about caching.
const fileServer = `root files; autoindex on; client_max_body_size 0; dav_methods PUT DELETE; create_full_put_path on;
    auth_basic_user_file passwords;
    location /mine/ { auth_basic files; root files/$remote_user; }
    location /public/ { limit_except GET { auth_basic files; } }`

// logInToFiles leaves the password with the browser, which keeps it for that node alone.
func (p *person) logInToFiles(d *daemon) {
	p.Helper()
	p.do(chromedp.Navigate(fmt.Sprintf("http://%s:%s@%s/mine/", p.name, p.password(), d.http)))
	p.awaitText("Index of /mine/")
	p.open(d, "/")
}

// upload picks one of the lab's files in the open page, and PUTs it.
func (p *person) upload(file, path string) {
	p.Helper()
	p.do(chromedp.SetUploadFiles(chromedp.CSS("input"), []string{p.path(file)}))
	status := evaluate[int](p, `fetch(%q, {method: "PUT", body: document.querySelector("input").files[0]}).then(reply => reply.status)`, path)
	if status != http.StatusCreated && status != http.StatusNoContent {
		p.Fatalf("%s got %d for a PUT of %s", p.name, status, path)
	}
}

// watch plays the start of a film of two minutes, and then a part near its end.
func (p *person) watch(path string) {
	p.Helper()
	const video = `document.querySelector("video")`
	evaluate[string](p, "%s.src = %q", video, path)
	p.await(video + ".currentTime > 0.2")
	p.await(video + ".currentTime = 110")
	p.await(video + ".currentTime > 110.2 && !" + video + ".error")
}

func useFileServer(t *testing.T) {
	t.Parallel()
	l := newLab(t)
	l.needInstalled("ffmpeg")
	l.run("", "ffmpeg", "-f", "lavfi", "-i", "testsrc=size=160x120:rate=5:duration=120,noise=alls=100:allf=t", "-c:v", "libvpx", "-g", "5",
		"-deadline", "realtime", "-cpu-used", "16", "-qmax", "4", "-b:v", "10M", "film.webm")
	l.write("files/index.html", `<!doctype html><input type="file"><video muted autoplay controls></video>`)
	a := startApplication(l, fileServer, "[{path: /*, ttl: 1h, ignore_query: [utm_*]}]")
	ann := a.newPerson("ann")
	bob := a.newPerson("bob")
	stranger := a.newPerson("stranger")
	l.write("passwords", "ann:{PLAIN}%s\nbob:{PLAIN}%s\n", ann.password(), bob.password())
	for _, p := range []*person{ann, bob} {
		l.write("files/"+p.name+"/mine/notes-of-"+p.name, "")
		p.logInToFiles(a.nodes[0])
	}
	stranger.open(a.nodes[0], "/")

	// The sizes differ because nginx makes its ETag of the size and the second.
	first := l.randomFile("first", 5*mib)
	second := l.randomFile("second", 5*mib+1)
	ann.upload("first", "/mine/backup")
	ann.expectFile("/mine/backup", first)
	bob.expectRefusal("/mine/backup", http.StatusNotFound)
	bob.upload("second", "/mine/backup")
	bob.expectFile("/mine/backup", second)
	ann.expectFile("/mine/backup", first)
	stranger.expectRefusal("/mine/backup", http.StatusUnauthorized)
	stranger.expectRefusal("/mine/", http.StatusUnauthorized)
	ann.open(a.nodes[0], "/mine/")
	ann.expectText("notes-of-ann", "notes-of-bob")
	bob.open(a.nodes[0], "/mine/")
	bob.expectText("notes-of-bob", "notes-of-ann")

	// A public file is cached at the other two nodes until it is replaced.
	ann.open(a.nodes[0], "/")
	bob.logInToFiles(a.nodes[1])
	stranger.open(a.nodes[2], "/")
	stranger.expectRefusal("/mine/backup", http.StatusUnauthorized)
	ann.upload("first", "/public/release")
	for i, p := range []*person{bob, stranger} {
		p.expectFile("/public/release", first)
		p.expectFile("/public/release", first)
		a.awaitHit(a.nodes[1+i], "/public/release")
	}
	ann.upload("second", "/public/release")
	for _, p := range []*person{bob, stranger} {
		a.eventually(p.name+" to get the new file", func() bool { return p.fetch("/public/release") == downloadOf(second) })
	}

	ann.upload("film.webm", "/public/film.webm")
	bob.upload("film.webm", "/mine/film.webm")
	stranger.watch("/public/film.webm")
	bob.watch("/mine/film.webm")
	ann.expectRefusal("/mine/film.webm", http.StatusNotFound)
	stranger.expectFile("/public/film.webm", l.read("film.webm"))
	a.awaitHit(a.nodes[2], "/public/film.webm")
}
