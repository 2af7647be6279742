package e2e

import (
	"crypto/tls"
	"fmt"
	"os"
	"syscall"
	"testing"

	"github.com/icdn-go/icdn/internal/web/front/certs/certstest"
)

// archiveCertificate writes a new certificate and its key as archive/LABEL.cert and archive/LABEL.key.
func (l *lab) archiveCertificate(label string, hosts ...string) {
	cert, key := certstest.Issue(l, label, hosts...)
	l.write("archive/"+label+".cert", "%s", cert)
	l.write("archive/"+label+".key", "%s", key)
}

// relink points a symbolic link at a file of the archive, as certbot does.
func (l *lab) relink(link, target string) {
	l.must(os.RemoveAll(l.path(link)))
	l.must(os.Symlink("archive/"+target, l.path(link)))
}

func (l *lab) certificateLabel(address, host string) string {
	l.Helper()
	conn, err := tls.Dial("tcp", address, &tls.Config{ServerName: host, InsecureSkipVerify: true})
	l.must(err)
	defer conn.Close()
	return conn.ConnectionState().PeerCertificates[0].Subject.CommonName
}

func TestCertificatesAreChosenByNameAndRenewed(t *testing.T) {
	t.Parallel()
	s := planSite(t, 1, "")
	s.archiveCertificate("default", "cdn.example")
	s.archiveCertificate("shop1", shopHost, "*."+shopHost)
	s.archiveCertificate("shop2", shopHost)
	s.archiveCertificate("blog", "blog.example")
	s.relink("shop.cert", "shop1.cert")
	s.relink("shop.key", "shop1.key")
	https := fmt.Sprint("127.0.0.1:", s.port())
	edge := s.boot("https: " + https + "\ntls_cert: archive/default.cert\ntls_key: archive/default.key\ncertificates: [{cert: shop.cert, key: shop.key}]").nodes[0]
	expect := func(host, want string) {
		t.Helper()
		if got := s.certificateLabel(https, host); got != want {
			t.Errorf("%q got the certificate %s, want %s", host, got, want)
		}
	}
	expect("", "default")
	expect("blog.example", "default")
	expect("www."+shopHost, "shop1")

	s.relink("shop.cert", "shop2.cert")
	s.awaitOutput(edge.process, "does not match")
	expect(shopHost, "shop1")
	s.fails("certificates[0].key: shop.key is no key for shop.cert", "", "icdnd", "check", "-c", edge.name+".yaml")
	s.relink("shop.key", "shop2.key")
	s.eventually("the renewed certificate", func() bool { return s.certificateLabel(https, shopHost) == "shop2" })

	edge.configure("directory: network.yaml\nhttps: " + https + "\ncertificates: [{cert: archive/blog.cert, key: archive/blog.key}]")
	s.must(edge.cmd.Process.Signal(syscall.SIGHUP))
	s.eventually("the new list", func() bool { return s.certificateLabel(https, shopHost) == "blog" })
}
