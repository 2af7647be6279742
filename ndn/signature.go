package ndn

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

const (
	typeSignatureType          = 27
	typeKeyLocator             = 28
	typeSignatureNonce         = 38
	typeSignatureTime          = 40
	typeInterestSignatureInfo  = 44
	typeInterestSignatureValue = 46
	typeValidityPeriod         = 253
)

// SignatureType identifies a signature algorithm.
type SignatureType uint32

// The signature types of packet format 0.3.
const (
	SignatureDigest  SignatureType = 0
	SignatureRSA     SignatureType = 1
	SignatureECDSA   SignatureType = 3
	SignatureEd25519 SignatureType = 5
)

// Signature is the decoded signature of a Data packet.
type Signature struct {
	Type SignatureType
	// KeyName is nil unless the key locator is a name.
	KeyName Name
	Value   []byte
	// Covered is the part of the packet that was signed.
	Covered []byte
}

func (s *Signature) decodeInfo(rest []byte) bool {
	position := 0
	for len(rest) > 0 {
		typ, value, after := tlv.Read(rest)
		var ok bool
		switch {
		case typ == typeSignatureType && position == 0:
			n, isNumber := tlv.Number(value)
			position, s.Type, ok = 1, SignatureType(n), isNumber && n <= 0xffff
		case typ == typeKeyLocator && position == 1:
			position, ok = 2, s.decodeKeyLocator(value)
		case typ == typeSignatureNonce:
			ok = len(value) > 0
		default:
			ok = typ == typeValidityPeriod || !tlv.Critical(typ)
		}
		if !ok {
			return false
		}
		rest = after
	}
	return position > 0
}

func (s *Signature) decodeKeyLocator(locator []byte) bool {
	var err error
	if typ, value, _ := tlv.Read(locator); typ == typeName {
		s.KeyName, err = DecodeName(value)
	}
	return err == nil && wellFormed(locator)
}

// VerifyDigest reports whether the signature is a correct bare SHA-256 digest, which shows
// integrity but not origin.
func (s *Signature) VerifyDigest() bool {
	digest := sha256.Sum256(s.Covered)
	return s.Type == SignatureDigest && bytes.Equal(s.Value, digest[:])
}

// Verify reports whether the packet was signed with the private half of key, which is an
// ed25519.PublicKey, an *ecdsa.PublicKey or an *rsa.PublicKey.
func (s *Signature) Verify(key crypto.PublicKey) bool {
	switch key := key.(type) {
	case ed25519.PublicKey:
		return s.Type == SignatureEd25519 && len(key) == ed25519.PublicKeySize && ed25519.Verify(key, s.Covered, s.Value)
	case *ecdsa.PublicKey:
		digest := sha256.Sum256(s.Covered)
		return s.Type == SignatureECDSA && ecdsa.VerifyASN1(key, digest[:], s.Value)
	case *rsa.PublicKey:
		digest := sha256.Sum256(s.Covered)
		return s.Type == SignatureRSA && rsa.VerifyPKCS1v15(key, crypto.SHA256, digest[:], s.Value) == nil
	}
	return false
}

// Signer signs packets with an Ed25519 key. The zero Signer writes a bare SHA-256 digest.
type Signer struct {
	Key ed25519.PrivateKey
	// KeyName, if set, is written as the key locator.
	KeyName Name
}

func (s Signer) appendInfo(dst []byte) []byte {
	if s.Key == nil {
		return tlv.AppendNumber(dst, typeSignatureType, uint64(SignatureDigest))
	}
	dst = tlv.AppendNumber(dst, typeSignatureType, uint64(SignatureEd25519))
	if s.KeyName == nil {
		return dst
	}
	return tlv.Wrap(tlv.Append(dst, typeName, s.KeyName), len(dst), typeKeyLocator)
}

func (s Signer) appendValue(dst []byte, typ uint64, covered []byte) []byte {
	if s.Key == nil {
		digest := sha256.Sum256(covered)
		return tlv.Append(dst, typ, digest[:])
	}
	return tlv.Append(dst, typ, ed25519.Sign(s.Key, covered))
}

// Sign makes i a signed Interest with the given parameters, and appends their digest to its name.
// Call it once, in place of SetParameters. The time and nonce let the receiver refuse a replay.
func (i *Interest) Sign(signer Signer, parameters []byte, at time.Time, nonce uint64) {
	info := tlv.Append(signer.appendInfo(nil), typeSignatureNonce, binary.BigEndian.AppendUint64(nil, nonce))
	info = tlv.AppendNumber(info, typeSignatureTime, uint64(at.UnixMilli()))
	signed := tlv.Append(tlv.Append(nil, typeParameters, parameters), typeInterestSignatureInfo, info)
	i.attach(signer.appendValue(signed, typeInterestSignatureValue, slices.Concat(i.Name, signed)))
}
