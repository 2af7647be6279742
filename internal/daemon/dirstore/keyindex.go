package dirstore

import (
	"encoding/binary"
	"hash/fnv"
	"slices"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// The head's key index has an entry for each key of each origin: a hash of the prefix, and the key's digest.
const (
	prefixHashSize = 8
	keyEntrySize   = prefixHashSize + verify.KeyDigestSize
	// maxIndexedKeys keeps the index to 128 KiB of the head.
	maxIndexedKeys = 4096
)

// LacksKeyIndex reports whether the directory that Pull has just returned should be pushed although it is
// unchanged, because an older icdnd has written it without a key index.
func LacksKeyIndex(store Store, d *directory.Directory) bool {
	e, isEtcd := store.(*etcd)
	return isEtcd && e.pulled.KeyIndex == nil && keyIndexFor(d) != nil
}

// keyIndexFor returns nil for a directory that nodes hold whole.
func keyIndexFor(d *directory.Directory) []byte {
	if len(d.Origins) <= wholeLimit {
		return nil
	}
	return encodeKeyIndex(d.Origins)
}

// encodeKeyIndex returns nil if there are too many keys, and an empty slice if there is none.
func encodeKeyIndex(origins []directory.Origin) []byte {
	encoded := []byte{}
	for i := range origins {
		for _, digest := range keyDigests(&origins[i]) {
			encoded = binary.BigEndian.AppendUint64(encoded, hashPrefix(origins[i].Prefix))
			encoded = append(encoded, digest[:]...)
		}
		if len(encoded) > maxIndexedKeys*keyEntrySize {
			return nil
		}
	}
	return encoded
}

func keyDigests(origin *directory.Origin) (digests []verify.KeyDigest) {
	for _, key := range origin.PublicKeys {
		digests = append(digests, verify.Key(key).Digest())
	}
	return digests
}

// hashPrefix need not resist forgers, since a collision can only make a name look keyed.
func hashPrefix(prefix ndn.Name) uint64 {
	hash := fnv.New64a()
	_, _ = hash.Write(prefix) // it never fails
	return hash.Sum64()
}

// keyIndex tells a node which origins list which keys, without a look-up. It never changes.
type keyIndex struct {
	byPrefix map[uint64][]verify.KeyDigest
	listed   map[verify.KeyDigest]bool
}

// decodeKeyIndex returns nil if the head has no index that can be read. Then any name may be under keys.
func decodeKeyIndex(encoded []byte) *keyIndex {
	if encoded == nil || len(encoded)%keyEntrySize != 0 {
		return nil
	}
	index := &keyIndex{byPrefix: map[uint64][]verify.KeyDigest{}, listed: map[verify.KeyDigest]bool{}}
	for entry := range slices.Chunk(encoded, keyEntrySize) {
		prefix := binary.BigEndian.Uint64(entry)
		digest := verify.KeyDigest(entry[prefixHashSize:])
		index.byPrefix[prefix] = append(index.byPrefix[prefix], digest)
		index.listed[digest] = true
	}
	return index
}

// longestKeyed returns the longest prefix of a name that lists keys. No origin's prefix has more than
// mostComponents.
func (x *keyIndex) longestKeyed(name ndn.Name, mostComponents int) (prefix ndn.Name, found bool) {
	if len(x.byPrefix) == 0 {
		return nil, false
	}
	rest := name
	for range mostComponents + 1 {
		candidate := name[:len(name)-len(rest)]
		if x.byPrefix[hashPrefix(candidate)] != nil {
			prefix = candidate
			found = true
		}
		if len(rest) == 0 {
			break
		}
		_, rest = rest.Cut()
	}
	return prefix, found
}

// confirms reports whether a remembered origin has this prefix, and the keys that are now listed for it.
func (x *keyIndex) confirms(origin *directory.Origin, prefix ndn.Name) bool {
	return origin != nil && origin.Prefix.Equal(prefix) && slices.Equal(keyDigests(origin), x.byPrefix[hashPrefix(prefix)])
}
