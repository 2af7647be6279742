package dirstore

import (
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// originWith returns an origin with one key for each number.
func originWith(t *testing.T, prefix string, keys ...byte) directory.Origin {
	origin := directory.Origin{Prefix: ndn.MustParseName(prefix), PublicKeys: make([]directory.OriginKey, len(keys))}
	for i, number := range keys {
		err := origin.PublicKeys[i].UnmarshalText(base64.StdEncoding.AppendEncode(nil, slices.Repeat([]byte{number}, 32)))
		if err != nil {
			t.Fatal(err)
		}
	}
	return origin
}

// throughJSON returns a head as a node reads it from etcd or from its saved copy.
func throughJSON(t *testing.T, written head) *head {
	written.Format = plainFormat
	written.Generation = "1"
	text, _ := json.Marshal(written) // every field can be encoded
	read := &head{}
	err := decode("head", text, read)
	if err != nil {
		t.Fatal(err)
	}
	return read
}

// No look-up can start, as when etcd is down. All that the node remembers is from before the last change.
func TestOnlyNamesUnderKeysThatAreInDoubtWaitForEtcd(t *testing.T) {
	type origins = []directory.Origin
	plain, keyed, plainBelow := originWith(t, "/a"), originWith(t, "/a", 1), originWith(t, "/a/b")
	for title, c := range map[string]struct {
		remembered, now origins
		want            verify.Certainty
		wantKeys        int
	}{
		"no origin has keys":           {nil, origins{plain}, verify.Certain, 0},
		"other origins have keys":      {nil, origins{plain, originWith(t, "/b", 1), originWith(t, "/a/x", 1)}, verify.Certain, 0},
		"the key was withdrawn":        {origins{keyed}, origins{plain}, verify.Certain, 0},
		"the keys are as they were":    {origins{keyed}, origins{keyed}, verify.Certain, 1},
		"nothing is remembered":        {nil, origins{keyed}, verify.Unreachable, 0},
		"the root has keys":            {nil, origins{originWith(t, "/", 1)}, verify.Unreachable, 0},
		"a key was added":              {origins{plain}, origins{keyed}, verify.Unreachable, 0},
		"the key was replaced":         {origins{keyed}, origins{originWith(t, "/a", 2)}, verify.Unreachable, 0},
		"keys were added below":        {origins{keyed}, origins{keyed, originWith(t, "/a/b", 2)}, verify.Unreachable, 0},
		"an exception may have ceased": {origins{plainBelow}, origins{keyed}, verify.Unreachable, 0},
	} {
		r := newRemote(&etcd{}, 0)
		for _, origin := range c.remembered {
			r.restore(map[string]record{"": {Origin: &origin}}, nil)
		}
		r.follow(throughJSON(t, head{Lengths: []int{0, 1, 2}, KeyIndex: encodeKeyIndex(c.now)}))
		origin, got := r.FindKeys(ndn.MustParseName("/a/b/c"))
		keys := 0
		if origin != nil && got == verify.Certain {
			keys = len(origin.PublicKeys)
		}
		if got != c.want || keys != c.wantKeys {
			t.Errorf("%s: certainty %d with %d keys, want %d with %d", title, got, keys, c.want, c.wantKeys)
		}
	}
}

func TestTheKeyIndexIsBoundedAndAMissingOneIsNotEmpty(t *testing.T) {
	keyed := originWith(t, "/a", 1)
	r := newRemote(&etcd{}, 0)
	r.follow(&head{KeyIndex: encodeKeyIndex(slices.Repeat([]directory.Origin{keyed}, maxIndexedKeys))})
	if !r.ListsKey(keyDigests(&keyed)[0]) || r.ListsKey(verify.KeyDigest{}) {
		t.Error("the largest index does not have just its key")
	}
	tooMany := encodeKeyIndex(slices.Repeat([]directory.Origin{keyed}, maxIndexedKeys+1))
	for title, encoded := range map[string][]byte{"too many keys": tooMany, "an older push": nil, "damage": {1}} {
		r.follow(throughJSON(t, head{Lengths: []int{1}, KeyIndex: encoded}))
		_, got := r.FindKeys(ndn.MustParseName("/other"))
		if got != verify.Unreachable {
			t.Errorf("%s: certainty %d", title, got)
		}
	}
}

func TestARestartDoesNotMakeAnOutdatedRecordCertain(t *testing.T) {
	h := &head{Lengths: []int{1}}
	old, fresh := originWith(t, "/old"), originWith(t, "/fresh")
	before, after := newRemote(&etcd{}, 0), newRemote(&etcd{}, 0)
	for _, origin := range []*directory.Origin{&old, &fresh} {
		before.follow(h)
		before.restore(map[string]record{"": {Origin: origin}}, nil)
	}
	after.follow(h)
	after.restore(before.remembered())
	_, ofOld := after.FindKeys(old.Prefix)
	_, ofFresh := after.FindKeys(fresh.Prefix)
	if ofOld != verify.Unreachable || ofFresh != verify.Certain {
		t.Errorf("the certainties are %d and %d", ofOld, ofFresh)
	}
}

func TestOnlyALargeDirectoryFromAnOlderPushLacksTheIndex(t *testing.T) {
	d := &directory.Directory{}
	for i := range wholeLimit + 1 {
		d.Origins = append(d.Origins, originWith(t, fmt.Sprint("/", i)))
	}
	small := &directory.Directory{Origins: d.Origins[:wholeLimit]}
	indexed := &etcd{pulled: *throughJSON(t, head{KeyIndex: keyIndexFor(d)})}
	if !LacksKeyIndex(&etcd{}, d) || LacksKeyIndex(&etcd{}, small) || LacksKeyIndex(indexed, d) || LacksKeyIndex(&file{}, d) {
		t.Error("a push without a change is asked for in the wrong case")
	}
}
