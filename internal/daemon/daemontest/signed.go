package daemontest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/rsa"
	"slices"
	"testing"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// SignedData encodes Data as another library would: with a signature of any of the three kinds.
func SignedData(t testing.TB, key crypto.Signer, name ndn.Name, content []byte) []byte {
	const typeData, typeName, typeContent, typeInfo, typeValue, typeKind = 6, 7, 21, 22, 23, 27
	kind, hash := ndn.SignatureEd25519, crypto.Hash(0)
	switch key.(type) {
	case *ecdsa.PrivateKey:
		kind, hash = ndn.SignatureECDSA, crypto.SHA256
	case *rsa.PrivateKey:
		kind, hash = ndn.SignatureRSA, crypto.SHA256
	}
	covered := slices.Concat(tlv.Append(nil, typeName, name), tlv.Append(nil, typeContent, content),
		tlv.Append(nil, typeInfo, tlv.AppendNumber(nil, typeKind, uint64(kind))))
	signature, err := crypto.SignMessage(key, rand.Reader, covered, hash)
	Must(t, err)
	return tlv.Append(nil, typeData, tlv.Append(covered, typeValue, signature))
}
