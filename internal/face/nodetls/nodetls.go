// Package nodetls is TLS 1.3 between two nodes, each proved by its key in the directory. Certificates
// only carry the keys and are made on the spot, so an operator has none to manage.
package nodetls

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/icdn-go/icdn/directory"
)

// Config returns the settings for either end of a connection. Key is called for each handshake.
// The handshake fails unless the two ends agree on one of the protocols and admit accepts the other's key.
func Config(key func() ed25519.PrivateKey, admit func(ed25519.PublicKey) error, protocols ...string) *tls.Config {
	certificate := func() (*tls.Certificate, error) {
		own, template := key(), &x509.Certificate{}
		der, err := x509.CreateCertificate(rand.Reader, template, template, own.Public(), own)
		return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: own}, err
	}
	return &tls.Config{
		MinVersion: tls.VersionTLS13, NextProtos: protocols, ClientAuth: tls.RequireAnyClientCert,
		SessionTicketsDisabled: true, DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:   true, // VerifyConnection does it.
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate() },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return certificate() },
		VerifyConnection: func(state tls.ConnectionState) error {
			if !slices.Contains(protocols, state.NegotiatedProtocol) {
				return fmt.Errorf("it does not speak %s", protocols[0])
			}
			peer := KeyOf(&state)
			if peer == nil {
				return errors.New("it has no Ed25519 key")
			}
			return admit(peer)
		},
	}
}

// KeyOf returns the key of a connection's other end, or nil.
func KeyOf(state *tls.ConnectionState) ed25519.PublicKey {
	if len(state.PeerCertificates) == 0 {
		return nil
	}
	key, _ := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
	return key
}

// NodeWith returns the node that has a key as its public_key or next_key, or nil.
func NodeWith(d *directory.Directory, key ed25519.PublicKey) *directory.Node {
	at := slices.IndexFunc(d.Nodes, func(n directory.Node) bool { return n.HasKey(key) })
	if at < 0 {
		return nil
	}
	return &d.Nodes[at]
}
