package partition

import (
	"slices"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// keyFinder is a directory.Remote that tells an origin without keys from one that it cannot find out about.
type keyFinder interface {
	// FindKeys returns the origin whose keys apply to a name. If none apply, it may return nil.
	FindKeys(name ndn.Name) (*directory.Origin, verify.Certainty)
	// ListsKey reports whether some origin is known to list a key.
	ListsKey(key verify.KeyDigest) bool
}

// originKeys answers questions about the keys in one directory.
type originKeys struct {
	directory *directory.Directory
	finder    keyFinder // nil unless the directory's Remote is one
	// listed has the keys of the origins that the directory holds itself.
	listed map[verify.KeyDigest]bool
}

func keysOf(d *directory.Directory) originKeys {
	keys := originKeys{directory: d, listed: map[verify.KeyDigest]bool{}}
	keys.finder, _ = d.Remote.(keyFinder)
	for i := range d.Origins {
		for _, key := range d.Origins[i].PublicKeys {
			keys.listed[verify.Key(key).Digest()] = true
		}
	}
	return keys
}

// mayExist reports whether any Data may need a check.
func (k *originKeys) mayExist() bool { return k.directory.Remote != nil || len(k.listed) > 0 }

// find returns the origin whose keys apply to a name, or nil. It counts only if it is Certain.
func (k *originKeys) find(name ndn.Name) (*directory.Origin, verify.Certainty) {
	if k.finder != nil {
		return k.finder.FindKeys(name)
	}
	if k.directory.Remote == nil {
		return k.directory.Lookup(name), verify.Certain
	}
	origin, known := k.directory.Remote.Lookup(name)
	if !known {
		return nil, verify.Asking
	}
	return origin, verify.Certain
}

// isListed reports whether any origin lists a key. A Remote may not know all the keys, so those of the
// origin at hand count too. That may be nil.
func (k *originKeys) isListed(digest verify.KeyDigest, atHand *directory.Origin) bool {
	if k.listed[digest] || k.finder != nil && k.finder.ListsKey(digest) {
		return true
	}
	return atHand != nil && slices.ContainsFunc(atHand.PublicKeys, func(key directory.OriginKey) bool { return verify.Key(key).Digest() == digest })
}

func listsKeys(origin *directory.Origin) bool { return origin != nil && len(origin.PublicKeys) > 0 }

func listsSigner(origin *directory.Origin, signer verify.SignerID) bool {
	return slices.ContainsFunc(origin.PublicKeys, func(key directory.OriginKey) bool { return verify.Key(key).ID() == signer })
}

func sameKeys(a, b []directory.OriginKey) bool {
	return slices.EqualFunc(a, b, func(a, b directory.OriginKey) bool { return verify.Key(a).Digest() == verify.Key(b).Digest() })
}
