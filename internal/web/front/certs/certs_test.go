package certs

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/web/front/certs/certstest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, cert, key []byte) Files {
	folder := t.TempDir()
	files := Files{filepath.Join(folder, "cert.pem"), filepath.Join(folder, "key.pem")}
	must(t, os.WriteFile(files.Cert, cert, 0o600))
	must(t, os.WriteFile(files.Key, key, 0o600))
	return files
}

// chosen returns the label of the certificate for a client of TLS 1.3 with the given signatures.
func chosen(t *testing.T, store *Store, name string, schemes ...tls.SignatureScheme) string {
	certificate, err := store.Choose(&tls.ClientHelloInfo{ServerName: name, SupportedVersions: []uint16{tls.VersionTLS13}, SignatureSchemes: schemes})
	must(t, err)
	return certificate.Leaf.Subject.CommonName
}

func TestChoice(t *testing.T) {
	rsaKey, err := rsa.GenerateKey(rand.Reader, 1024)
	must(t, err)
	var pairs []Pair
	add := func(cert, key []byte) {
		pair, err := Load(write(t, cert, key))
		must(t, err)
		pairs = append(pairs, pair)
	}
	add(certstest.Issue(t, "first", "first.example"))
	add(certstest.Issue(t, "wildcard", "*.shop.example"))
	add(certstest.IssueFor(t, rsaKey, "RSA", "shop.example"))
	add(certstest.Issue(t, "ECDSA", "Shop.example", "www.shop.example"))
	var store Store
	store.Set(pairs)

	onlyRSA := []tls.SignatureScheme{tls.PSSWithSHA256}
	both := []tls.SignatureScheme{tls.PSSWithSHA256, tls.ECDSAWithP256AndSHA256}
	for _, c := range []struct {
		name    string
		schemes []tls.SignatureScheme
		want    string
	}{
		{"", both, "first"},
		{"unknown.example", both, "first"},
		{"unknown.example", onlyRSA, "RSA"},
		{"shop.example", both, "ECDSA"},
		{"SHOP.example", onlyRSA, "RSA"},
		{"www.shop.example", both, "ECDSA"},
		{"img.shop.example", both, "wildcard"},
		{"a.img.shop.example", both, "first"},
	} {
		if got := chosen(t, &store, c.name, c.schemes...); got != c.want {
			t.Errorf("%q with %v: got %s, want %s", c.name, c.schemes, got, c.want)
		}
	}
}

func TestErrorsNameTheFileAndTheCause(t *testing.T) {
	cert, key := certstest.Issue(t, "a")
	_, otherKey := certstest.Issue(t, "b")
	for _, c := range []struct {
		cert, key []byte
		want      string
		inKey     bool
	}{
		{nil, key, "cert.pem: it has no certificate", false},
		{key, cert, "cert.pem: it has no certificate", false},
		{[]byte("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"), key, "cert.pem: x509: malformed", false},
		{append(cert[:len(cert):len(cert)], cert[:100]...), key, "cert.pem: it ends in the middle", false},
		{make([]byte, maxFileSize+1), key, "cert.pem has over", false},
		{cert, nil, "key.pem is no key for", true},
		{cert, otherKey, "does not match", true},
	} {
		_, err := Load(write(t, c.cert, c.key))
		_, inKey := errors.AsType[KeyError](err)
		if err == nil || !strings.Contains(err.Error(), c.want) || inKey != c.inKey {
			t.Errorf("got %v (in the key: %t), want %q", err, inKey, c.want)
		}
	}
}

func TestRenewalOneFileAtATime(t *testing.T) {
	cert, key := certstest.Issue(t, "old", "a.example")
	files := write(t, cert, key)
	pair, err := Load(files)
	must(t, err)
	var store Store
	store.Set([]Pair{pair})
	var logged strings.Builder
	log := slog.New(slog.NewTextHandler(&logged, nil))
	cert, key = certstest.Issue(t, "new", "a.example")

	for _, step := range []struct {
		name   string
		change func() error
		want   string
		lines  int
	}{
		{"nothing", func() error { return nil }, "old", 0},
		{"the certificate is removed", func() error { return os.Remove(files.Cert) }, "old", 1},
		{"the new certificate", func() error { return os.WriteFile(files.Cert, cert, 0o600) }, "old", 1},
		{"the new key", func() error { return os.WriteFile(files.Key, key, 0o600) }, "new", 1},
		{"the key is emptied", func() error { return os.Truncate(files.Key, 0) }, "new", 1},
	} {
		logged.Reset()
		must(t, step.change())
		store.refresh(log)
		store.refresh(log)
		got := chosen(t, &store, "a.example", tls.ECDSAWithP256AndSHA256)
		if got != step.want || strings.Count(logged.String(), "\n") != step.lines {
			t.Errorf("after %s: got the %s certificate, and the log has:\n%s", step.name, got, &logged)
		}
	}
}
