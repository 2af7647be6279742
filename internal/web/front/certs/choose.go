package certs

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"strings"
)

// index finds the certificate for a handshake. It never changes once it is made.
type index struct {
	all []*tls.Certificate
	// byName has each DNS name, such as "a.example" or "*.example", in lower case.
	byName map[string][]*tls.Certificate
}

func newIndex(pairs []Pair) *index {
	x := &index{byName: map[string][]*tls.Certificate{}}
	for _, pair := range pairs {
		x.all = append(x.all, pair.certificate)
	}
	// RSA comes last, because it signs more slowly and is listed beside another kind only for old clients.
	for _, wantRSA := range []bool{false, true} {
		for _, certificate := range x.all {
			isRSA := certificate.Leaf.PublicKeyAlgorithm == x509.RSA
			if isRSA == wantRSA {
				x.add(certificate)
			}
		}
	}
	return x
}

func (x *index) add(certificate *tls.Certificate) {
	for _, name := range certificate.Leaf.DNSNames {
		name = strings.ToLower(name)
		x.byName[name] = append(x.byName[name], certificate)
	}
}

func (x *index) choose(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
	name := strings.ToLower(hello.ServerName)
	_, parent, _ := strings.Cut(name, ".")
	candidates := slices.Concat(x.byName[name], x.byName["*."+parent])
	if len(candidates) == 0 {
		candidates = x.all
	}
	if len(candidates) == 0 {
		return nil, errors.New("there is no certificate")
	}
	// The name has been dealt with, so only the client's algorithms are left to check.
	nameless := *hello
	nameless.ServerName = ""
	for _, certificate := range candidates {
		if nameless.SupportsCertificate(certificate) == nil {
			return certificate, nil
		}
	}
	return candidates[0], nil
}
