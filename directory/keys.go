package directory

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"regexp"
	"slices"

	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// PublicKey is an Ed25519 key, written in base64.
type PublicKey ed25519.PublicKey

func (k PublicKey) String() string { return base64.StdEncoding.EncodeToString(k) }

// MarshalText returns the key as `icdnd keygen` prints it.
func (k PublicKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText parses a key. The word "none" clears it.
func (k *PublicKey) UnmarshalText(text []byte) (err error) {
	if string(text) == "none" {
		*k = nil
	} else if *k, err = base64.StdEncoding.DecodeString(string(text)); err != nil || len(*k) != ed25519.PublicKeySize {
		return errors.New("not a public key; use the line that `icdnd keygen` printed")
	}
	return nil
}

// OriginKey is an Ed25519, ECDSA or RSA public key that an origin signs with.
type OriginKey verify.Key

// MarshalText returns the SubjectPublicKeyInfo in base64.
func (k OriginKey) MarshalText() ([]byte, error) {
	return base64.StdEncoding.AppendEncode(nil, verify.Key(k).Info()), nil
}

var pemLine = regexp.MustCompile(`-----[A-Z ]+-----|\s`)

// UnmarshalText takes what `icdnd keygen` or `ndnsec cert-dump` prints, or a SubjectPublicKeyInfo in
// base64 or PEM. Of a certificate only the key counts, not its issuer or validity.
func (k *OriginKey) UnmarshalText(text []byte) error {
	info, err := base64.StdEncoding.AppendDecode(nil, pemLine.ReplaceAll(text, nil))
	var certificate ndn.Data
	if len(info) == ed25519.PublicKeySize {
		info, _ = x509.MarshalPKIXPublicKey(ed25519.PublicKey(info)) // it knows the type
	} else if certificate.Decode(info) == nil {
		info = certificate.Content
	}
	key, _ := x509.ParsePKIXPublicKey(info) // nil after an error
	switch key.(type) {
	case ed25519.PublicKey, *ecdsa.PublicKey, *rsa.PublicKey:
		if err == nil {
			*k = OriginKey(verify.NewKey(key, info))
			return nil
		}
	}
	return errors.New("not an Ed25519, ECDSA or RSA public key; paste what `ndnsec cert-dump` or `icdnd keygen` printed, or a PEM public key")
}

// Accepts reports whether a signature is by one of the origin's keys, or the origin lists none.
func (o *Origin) Accepts(signature *ndn.Signature) bool {
	return len(o.PublicKeys) == 0 || slices.ContainsFunc(o.PublicKeys, func(k OriginKey) bool { return verify.Key(k).Signed(signature) })
}
