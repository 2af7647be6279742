package verify

import (
	"crypto"
	"crypto/sha256"
	"encoding/binary"

	"github.com/icdn-go/icdn/ndn"
)

// Key is a public key that an origin lists. A directory.OriginKey converts to it.
type Key struct {
	public crypto.PublicKey
	info   []byte
	digest KeyDigest
}

// NewKey takes a key and its encoding as a SubjectPublicKeyInfo.
func NewKey(public crypto.PublicKey, info []byte) Key {
	return Key{public: public, info: info, digest: DigestOf(info)}
}

// Info returns the SubjectPublicKeyInfo, which must not be changed.
func (k Key) Info() []byte { return k.info }

// Digest returns the digest of Info.
func (k Key) Digest() KeyDigest { return k.digest }

// ID returns a number for the key, which is never 0.
func (k Key) ID() SignerID { return SignerID(max(binary.BigEndian.Uint32(k.digest[:]), 1)) }

// Signed reports whether the key made a signature. It is slow.
func (k Key) Signed(signature *ndn.Signature) bool { return signature.Verify(k.public) }

// KeyDigestSize is enough that nobody can make up other content with a key's digest.
const KeyDigestSize = 16

// KeyDigest stands for a key. Digests are stored in etcd and sent between nodes, so their form must not change.
type KeyDigest [KeyDigestSize]byte

// DigestOf returns the digest of a SubjectPublicKeyInfo, such as a certificate's content.
func DigestOf(info []byte) KeyDigest {
	sum := sha256.Sum256(info)
	return KeyDigest(sum[:KeyDigestSize])
}

// Certainty says how far a directory's answer about a name's keys can be relied on.
type Certainty uint8

// The degrees, from the best to the worst.
const (
	Certain     Certainty = iota
	Asking                // the directory's store is being asked, and should answer soon
	Unreachable           // the store cannot be asked, or does not answer
)
