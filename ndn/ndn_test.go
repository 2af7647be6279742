package ndn_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/hex"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"pgregory.net/rapid"

	_ "github.com/icdn-go/icdn/internal/support/seeded"
	"github.com/icdn-go/icdn/ndn"
)

func unhex(t *testing.T, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

var anyName = rapid.Custom(func(t *rapid.T) ndn.Name {
	name := ndn.Name{}
	for range rapid.IntRange(1, 6).Draw(t, "components") {
		typ := rapid.SampledFrom([]ndn.ComponentType{8, 8, 32, 50, 54, 253, 65535}).Draw(t, "type")
		value := rapid.OneOf(rapid.SliceOfN(rapid.Byte(), 0, 300), rapid.SliceOfN(rapid.Just(byte('.')), 0, 4))
		name = name.Append(ndn.NewComponent(typ, value.Draw(t, "value")))
	}
	return name
})

func TestURIRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := anyName.Draw(t, "name")
		if parsed, err := ndn.ParseName(name.String()); err != nil || !parsed.Equal(name) {
			t.Fatalf("%s parsed as %s, %v", name, parsed, err)
		}
	})
}

func TestURIForms(t *testing.T) {
	for uri, want := range map[string]string{
		"":                  "/",
		"ndn:/a//b/":        "/a/b",
		"/8=a/a b/é/x+y":    "/a/a%20b/%C3%A9/x%2By",
		"/54=%01/50=%00%01": "/v=1/50=%00%01",
		"/32=metadata/...":  "/32=metadata/...",
	} {
		if got := ndn.MustParseName(uri).String(); got != want {
			t.Errorf("%q = %q, want %q", uri, got, want)
		}
	}
	for uri, cause := range map[string]string{
		"/a=b": "%3D", "/100%": "%25", "/..": "periods", "/v=x": "number", "/sha256digest=00": "32 bytes", "/0=a": "type",
	} {
		if _, err := ndn.ParseName(uri); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: error %v does not mention %q", uri, err, cause)
		}
	}
}

func TestCanonicalOrder(t *testing.T) {
	ordered := []string{"/", "/z", "/z/a", "/aa", "/" + strings.Repeat("a", 300), "/seg=255", "/seg=256", "/300=a"}
	for i := range ordered[1:] {
		if ndn.MustParseName(ordered[i]).Compare(ndn.MustParseName(ordered[i+1])) >= 0 {
			t.Errorf("%s does not sort before %s", ordered[i], ordered[i+1])
		}
	}
}

func TestInterestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := ndn.Interest{
			Name: anyName.Draw(t, "name"), Nonce: rapid.Uint32().Draw(t, "nonce"),
			CanBePrefix: rapid.Bool().Draw(t, "prefix"), MustBeFresh: rapid.Bool().Draw(t, "fresh"),
			Lifetime: time.Duration(rapid.IntRange(1, 1e9).Draw(t, "lifetime")) * time.Millisecond,
		}
		want.SetHopLimit(rapid.Uint8().Draw(t, "hops"))
		want.AddHint(anyName.Draw(t, "hint"))
		want.Sign(ndn.Signer{}, []byte("parameters"), time.Unix(1, 0), 2)
		var got ndn.Interest
		if err := got.Decode(want.Append(nil)); err != nil || got.Validate() != nil {
			t.Fatal(err, got.Validate())
		}
		got.SetNonce(want.Nonce + 1)
		want.Nonce++
		if !bytes.Equal(got.Wire, want.Append(nil)) || !bytes.Equal(got.Wire, got.Append(nil)) || string(got.Parameters()) != "parameters" {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

func TestDataRoundTripAndSignatures(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	other := ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32))
	want := ndn.Data{
		Name: ndn.MustParseName("/a/seg=1"), ContentType: ndn.ContentKey, Freshness: time.Hour,
		FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, 9), Content: bytes.Repeat([]byte("x"), 8000),
	}
	var got ndn.Data
	if err := got.Decode(want.Append(nil, ndn.Signer{Key: key, KeyName: ndn.MustParseName("/k")})); err != nil {
		t.Fatal(err)
	}
	if diff := cmp.Diff(want, got, cmpopts.IgnoreFields(got, "Signature", "Wire")); diff != "" {
		t.Error(diff)
	}
	public := key.Public().(ed25519.PublicKey)
	if !got.Signature.Verify(public) || got.Signature.Verify(other.Public().(ed25519.PublicKey)) || got.Signature.KeyName.String() != "/k" {
		t.Error("the signature does not identify its key")
	}
	got.Content[0]++
	if got.Signature.Verify(public) {
		t.Error("altered content verifies")
	}
	if err := got.Decode(want.Append(nil, ndn.Signer{})); err != nil || !got.Signature.VerifyDigest() || got.Signature.Verify(public) {
		t.Error("digest signature", err)
	}
}

func TestMatching(t *testing.T) {
	var data ndn.Data
	if err := data.Decode((&ndn.Data{Name: ndn.MustParseName("/a/b")}).Append(nil, ndn.Signer{})); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		uri          string
		prefix, want bool
	}{
		{"/a/b", false, true}, {"/a", false, false}, {"/a", true, true}, {"/a/b/c", true, false},
		{data.FullName().String(), false, true}, {"/a/b/sha256digest=" + strings.Repeat("00", 32), true, false},
	} {
		if got := (&ndn.Interest{Name: ndn.MustParseName(c.uri), CanBePrefix: c.prefix}).Matches(&data); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestMalformedPacketsAreRejected(t *testing.T) {
	for cause, text := range map[string]string{
		"empty name":         "05 02 0700",
		"unknown critical":   "05 07 0703080141 0900",
		"out of order":       "05 09 0703080141 1200 2100",
		"short nonce":        "05 08 0703080141 0a0100",
		"parameters alone":   "05 07 0703080141 2400",
		"padded component":   "05 07 070508fd000141",
		"truncated":          "05 09 0703080141",
		"hint without name":  "05 09 0703080141 1e021f00",
		"no signature":       "06 05 0703080141",
		"no signature type":  "06 09 0703080141 1600 1700",
		"empty FinalBlockId": "06 10 0703080141 14021a00 16031b0100 1700",
		"short digest":       "06 0c 0703010141 16031b0100 1700",
	} {
		var interest ndn.Interest
		wire := unhex(t, text)
		if interest.Decode(wire) == nil && interest.Validate() == nil || new(ndn.Data).Decode(wire) == nil {
			t.Errorf("%s: accepted", cause)
		}
	}
}

func TestFrames(t *testing.T) {
	want := ndn.Frame{
		Payload: []byte{1, 2}, Sequence: 7, FragIndex: 1, FragCount: 2, PitToken: []byte("token!"), Nack: true,
		NackReason: ndn.NackNoRoute, NoCache: true, IncomingFaceID: 300, NextHopFaceID: 301, CongestionMark: 1, Tag: 5,
	}
	var got ndn.Frame
	if err := got.Decode(want.Append(nil)); err != nil || !cmp.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for text, valid := range map[string]bool{
		"64 00": true, "64 04 fd034400": true, "64 04 fd034500": false, "64 05 500100 6200": false,
		"64 08 fd03400101 620101": false, "64 06 520102 530102": false, "63 00": false,
	} {
		if err := got.Decode(unhex(t, text)); (err == nil) != valid {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestDiscovery(t *testing.T) {
	versioned := ndn.MustParseName("/a/v=7")
	interest, reply := ndn.DiscoveryInterest(ndn.MustParseName("/a")), ndn.DiscoveryReply(versioned, time.UnixMilli(9))
	if got, err := ndn.DiscoveredName(&reply); err != nil || !got.Equal(versioned) || !interest.Matches(&reply) {
		t.Errorf("discovered %s, %v", got, err)
	}
	if reply.Name.String() != "/a/32=metadata/v=9/seg=0" {
		t.Errorf("reply is named %s", reply.Name)
	}
	if _, err := ndn.DiscoveredName(&ndn.Data{}); err == nil {
		t.Error("empty metadata accepted")
	}
}

func FuzzPackets(f *testing.F) {
	interest := ndn.DiscoveryInterest(ndn.MustParseName("/a/seg=1"))
	interest.AddHint(interest.Name)
	interest.SetParameters([]byte("p"))
	reply := ndn.DiscoveryReply(ndn.MustParseName("/a/v=1"), time.Unix(1, 0))
	f.Add((&ndn.Frame{Payload: interest.Append(nil), Nack: true, PitToken: []byte{1}}).Append(nil))
	f.Add(reply.Append(nil, ndn.Signer{}))
	f.Fuzz(func(t *testing.T, wire []byte) {
		var frame ndn.Frame
		var interest ndn.Interest
		var data ndn.Data
		if frame.Decode(wire) != nil {
			return
		}
		name := ndn.Name{}
		if interest.Decode(frame.Payload) == nil && interest.Validate() == nil {
			name = interest.Name
			if err := interest.Decode(interest.Append(nil)); err != nil || interest.Validate() != nil {
				t.Fatal("an accepted Interest does not survive encoding")
			}
		} else if data.Decode(frame.Payload) == nil {
			name = data.Name
		}
		if parsed, err := ndn.ParseName(name.String()); err != nil || !parsed.Equal(name) {
			t.Fatalf("%s does not survive its URI: %v", name, err)
		}
	})
}

func FuzzNames(f *testing.F) {
	f.Add("ndn:/a%20b/.../v=3/seg=0/32=metadata/65535=x/sha256digest=" + strings.Repeat("0", 64))
	f.Fuzz(func(t *testing.T, uri string) {
		for _, parse := range []func(string) (ndn.Name, error){ndn.ParseName, func(s string) (ndn.Name, error) { return ndn.DecodeName([]byte(s)) }} {
			if name, err := parse(uri); err == nil {
				if again, err := ndn.ParseName(name.String()); err != nil || !again.Equal(name) {
					t.Fatalf("%x is written as %s, which gives %x, %v", []byte(name), name, []byte(again), err)
				}
			}
		}
	})
}
