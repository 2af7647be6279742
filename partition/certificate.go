package partition

import (
	"bytes"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"slices"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// keyComponent is the fourth from last in a certificate's name: <identity>/KEY/<key>/<issuer>/<version>.
const keyComponent = "\x08\x03KEY"

// The elements of a certificate.
const (
	typeMetaInfo       = 20
	typeContent        = 21
	typeSignatureInfo  = 22
	typeSignatureValue = 23
	typeValidityPeriod = 253
)

// certificateParts are the only elements that a certificate may have, in order, each with its greatest
// size. A node cannot verify a certificate's signature, so a forger is left as little room as real ones
// allow. RSA keys of 8,192 bits fit, and so does a description of 1 KiB.
var certificateParts = [...]struct {
	typ  uint64
	size int
}{{typeName, maxCertificateName}, {typeMetaInfo, 32}, {typeContent, 1100}, {typeSignatureInfo, 2048}, {typeSignatureValue, 1024}}

const (
	maxCertificateName = 512
	// maxECDSASignature is the size of a signature on the curve P-521.
	maxECDSASignature = 139
)

// certificate is Data in the form of an NDN certificate. It never changes.
type certificate struct {
	*ndn.Data
	// keysPrefix is <identity>/KEY, and keyName has one more component.
	keysPrefix, keyName ndn.Name
	// issuerKeyName is from the key locator. It is nil if that names no key.
	issuerKeyName ndn.Name
}

// asCertificate returns nil unless data has the form of a certificate. It does not look into the content.
func asCertificate(data *ndn.Data) *certificate {
	if data.ContentType != ndn.ContentKey || !hasOnlyCertificateParts(data.Wire) || !isByAKeyPair(&data.Signature) {
		return nil
	}
	withIssuer, version := data.Name.Split()
	keyName, _ := withIssuer.Split()
	_, isVersion := version.Version()
	if !isVersion || !isKeyName(keyName) {
		return nil
	}
	keysPrefix, _ := keyName.Split()
	return &certificate{Data: data, keysPrefix: keysPrefix, keyName: keyName, issuerKeyName: locatedKey(data.Signature.KeyName)}
}

func hasOnlyCertificateParts(wire []byte) bool {
	_, rest, _ := tlv.Read(wire)
	for _, part := range certificateParts {
		typ, value, after := tlv.Read(rest)
		if typ != part.typ || len(value) > part.size {
			return false
		}
		if typ == typeSignatureInfo && tlv.Find(value, typeValidityPeriod) == nil {
			return false
		}
		rest = after
	}
	return len(rest) == 0
}

func isByAKeyPair(signature *ndn.Signature) bool {
	switch signature.Type {
	case ndn.SignatureEd25519:
		return len(signature.Value) == ed25519.SignatureSize
	case ndn.SignatureECDSA:
		return len(signature.Value) <= maxECDSASignature
	}
	return signature.Type == ndn.SignatureRSA
}

func isKeyName(name ndn.Name) bool {
	keysPrefix, _ := name.Split()
	_, last := keysPrefix.Split()
	return string(last) == keyComponent
}

// locatedKey returns the name of the key that a key locator stands for, or nil. A locator may name the
// key or its certificate, and may end in that certificate's digest.
func locatedKey(locator ndn.Name) ndn.Name {
	const mostAfterKey = 3 // the issuer, the version and the digest
	for range mostAfterKey + 1 {
		if isKeyName(locator) {
			return locator
		}
		locator, _ = locator.Split()
	}
	return nil
}

// publicKey returns nil unless the content is a public key and nothing more.
func (c *certificate) publicKey() crypto.PublicKey {
	key, err := x509.ParsePKIXPublicKey(c.Content)
	if err != nil {
		return nil
	}
	// The parser skips further elements inside a key.
	plain, err := x509.MarshalPKIXPublicKey(key)
	if err != nil || !bytes.Equal(plain, c.Content) {
		return nil
	}
	return key
}

// copyOfCertificate decodes a copy of a packet. It returns nil unless that has the form of a certificate.
func copyOfCertificate(wire []byte) *certificate {
	data := &ndn.Data{}
	if data.Decode(slices.Clone(wire)) != nil {
		return nil
	}
	return asCertificate(data)
}
