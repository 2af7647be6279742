package core_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// namedKey is an application's signing key.
type namedKey struct {
	name    string
	private ed25519.PrivateKey
}

// The root certifies the site, and the site the shop. Only the shop's key is listed.
var (
	rootKey   = namedKey{"/video/KEY/r", keyFor(101)}
	siteKey   = namedKey{"/video/site/KEY/s", keyFor(102)}
	shopKey   = namedKey{"/video/site/shop/KEY/1", keyFor(103)}
	forgerKey = namedKey{"/video/forger/KEY/1", keyFor(104)}
)

func (k namedKey) info() []byte {
	info, _ := x509.MarshalPKIXPublicKey(k.private.Public()) // it knows the type
	return info
}

func (k namedKey) listed() (listed directory.OriginKey) {
	_ = listed.UnmarshalText(base64.StdEncoding.AppendEncode(nil, k.info())) // it is a key
	return listed
}

func (k namedKey) sign(name string) []byte {
	data := ndn.Data{Name: ndn.MustParseName(name), Freshness: time.Hour, Content: []byte("a page")}
	return data.Append(nil, ndn.Signer{Key: k.private, KeyName: ndn.MustParseName(k.name)})
}

// draft is a certificate before it is signed, so that a test can spoil it.
type draft struct {
	name        string
	contentType ndn.ContentType
	content     []byte
	// extra comes after the content.
	extra    []byte
	validity []byte
	issuer   namedKey
}

func certify(subject, issuer namedKey) draft {
	const typeValidity, typeNotBefore, typeNotAfter = 253, 254, 255
	period := tlv.Append(tlv.Append(nil, typeNotBefore, []byte("20200101T000000")), typeNotAfter, []byte("20990101T000000"))
	return draft{
		name: subject.name + "/issuer/v=1", contentType: ndn.ContentKey, content: subject.info(),
		validity: tlv.Append(nil, typeValidity, period), issuer: issuer,
	}
}

func (d draft) wire() []byte {
	const typeData, typeName, typeMeta, typeContent, typeInfo, typeValue = 6, 7, 20, 21, 22, 23
	const typeContentType, typeFreshness, typeKind, typeLocator = 24, 25, 27, 28
	meta := tlv.AppendNumber(tlv.AppendNumber(nil, typeContentType, uint64(d.contentType)), typeFreshness, 3_600_000)
	locator := tlv.Append(nil, typeLocator, tlv.Append(nil, typeName, ndn.MustParseName(d.issuer.name)))
	info := slices.Concat(tlv.AppendNumber(nil, typeKind, uint64(ndn.SignatureEd25519)), locator, d.validity)
	covered := slices.Concat(tlv.Append(nil, typeName, ndn.MustParseName(d.name)), tlv.Append(nil, typeMeta, meta),
		tlv.Append(nil, typeContent, d.content), d.extra, tlv.Append(nil, typeInfo, info))
	return tlv.Append(nil, typeData, tlv.Append(covered, typeValue, ed25519.Sign(d.issuer.private, covered)))
}

// keyedCDN is four nodes and an origin that answers with the first of its packets that matches.
type keyedCDN struct {
	*cdn
	packets [][]byte
	asked   int
}

func newKeyedCDN(t *testing.T, strategy string, keys ...namedKey) *keyedCDN {
	k := &keyedCDN{}
	k.cdn = newCDN(t, 4, 1, using(strategy))
	k.listKeys(keys...)
	origin := k.origins[0]
	origin.Deliver = func(from *simnet.Host, wire []byte) {
		var frame ndn.Frame
		var interest ndn.Interest
		if frame.Decode(wire) != nil || frame.Nack || interest.Decode(frame.Payload) != nil {
			return
		}
		k.asked++
		for _, packet := range k.packets {
			var data ndn.Data
			k.must(data.Decode(packet))
			if interest.Matches(&data) {
				origin.Send(from, packet)
				return
			}
		}
	}
	return k
}

// listKeys gives every node a directory whose origin has these keys.
func (k *keyedCDN) listKeys(keys ...namedKey) { k.setOrigin("/video", keys...) }

// setOrigin adds or replaces an origin in every node's directory. All origins are at the same address.
func (k *keyedCDN) setOrigin(prefix string, keys ...namedKey) {
	origin := directory.Origin{Prefix: ndn.MustParseName(prefix), Addresses: []string{k.origins[0].Address}}
	for _, key := range keys {
		origin.PublicKeys = append(origin.PublicKeys, key.listed())
	}
	changed := *k.directory
	others := slices.DeleteFunc(slices.Clone(changed.Origins), func(old directory.Origin) bool { return old.Prefix.Equal(origin.Prefix) })
	changed.Origins = append(others, origin)
	k.directory = &changed
	k.must(k.directory.Check())
	for _, node := range k.nodes {
		node.Do(func() { k.must(node.Node.View.SetDirectory(k.directory)) })
	}
}

// get sends a node one CanBePrefix Interest, and returns the Data that comes back within its lifetime, or nil.
func (k *keyedCDN) get(node int, name string) (got []byte) {
	k.consumers++
	consumer := k.AddHost(fmt.Sprint("consumer", k.consumers), k.nodes[node].Site)
	consumer.Deliver = func(_ *simnet.Host, wire []byte) {
		var frame ndn.Frame
		if frame.Decode(wire) == nil && !frame.Nack {
			got = slices.Clone(frame.Payload)
		}
	}
	interest := ndn.Interest{Name: ndn.MustParseName(name), CanBePrefix: true, Nonce: uint32(k.consumers), Lifetime: 4 * time.Second}
	consumer.Send(k.nodes[node].Host, interest.Append(nil))
	k.RunUntil(5*time.Second, func() bool { return got != nil })
	return got
}

func (k *keyedCDN) expect(node int, name string, want []byte) {
	k.t.Helper()
	got := k.get(node, name)
	if !bytes.Equal(got, want) {
		k.t.Errorf("asking n%d for %s got %d bytes, want the packet of %d", node, name, len(got), len(want))
	}
}

func underEachCDNStrategy(t *testing.T, test func(t *testing.T, strategy string)) {
	for _, strategy := range []string{"c-strategy", "routed", "nearest-replica", "swarm"} {
		t.Run(strategy, func(t *testing.T) { test(t, strategy) })
	}
}

func TestAValidatorGetsTheChainFromAnyNodes(t *testing.T) {
	siteByName := namedKey{siteKey.name + "/issuer/v=1", siteKey.private} // a locator may name the certificate
	shop, site, root := certify(shopKey, siteByName).wire(), certify(siteKey, rootKey).wire(), certify(rootKey, rootKey).wire()
	underEachCDNStrategy(t, func(t *testing.T, strategy string) {
		for first := range 4 {
			k := newKeyedCDN(t, strategy, shopKey)
			k.packets = [][]byte{shop, site, root}
			k.expect(first, shopKey.name, shop)
			k.expect((first+1)%4, siteByName.name, site)
			k.expect((first+2)%4, rootKey.name, root)
			k.expect(first, "/video/site/shop/KEY", shop)
		}
	})
}

func TestAChainMayCrossOrigins(t *testing.T) {
	alice, office := namedKey{"/users/alice/KEY/1", keyFor(106)}, namedKey{"/users/KEY/ca", keyFor(107)}
	leaf, middle, root := certify(alice, office).wire(), certify(office, rootKey).wire(), certify(rootKey, rootKey).wire()
	stranger := certify(namedKey{"/users/bob/KEY/1", keyFor(108)}, forgerKey).wire()
	layouts := map[string]func(*keyedCDN){
		"from an origin without keys": func(k *keyedCDN) { k.setOrigin("/users") },
		"from one with another key":   func(k *keyedCDN) { k.setOrigin("/users", shopKey) },
		"out of a nested origin": func(k *keyedCDN) {
			k.listKeys(shopKey)
			k.setOrigin("/users", siteKey)
			k.setOrigin("/users/alice", alice)
		},
	}
	for title, arrange := range layouts {
		t.Run(title, func(t *testing.T) {
			underEachCDNStrategy(t, func(t *testing.T, strategy string) {
				k := newKeyedCDN(t, strategy, alice)
				arrange(k)
				k.packets = [][]byte{leaf, middle, root, stranger, certify(forgerKey, forgerKey).wire(), alice.sign("/users/page")}
				k.expect(0, rootKey.name, nil)
				k.expect(0, alice.name, leaf)
				k.expect(0, office.name, middle)
				k.expect(1, rootKey.name, root)

				k.get(0, "/users/bob/KEY/1") // it starts no chain, even where it passes
				k.expect(0, forgerKey.name, nil)
				if k.directory.Lookup(ndn.MustParseName("/users")).PublicKeys != nil {
					k.expect(0, "/users/page", nil)
				}
			})
		})
	}
}

func TestACachedCertificateStartsAChainOnceItsKeyIsListed(t *testing.T) {
	alice := namedKey{"/users/alice/KEY/1", keyFor(106)}
	leaf, root := certify(alice, rootKey).wire(), certify(rootKey, rootKey).wire()
	k := newKeyedCDN(t, "c-strategy")
	k.setOrigin("/users")
	k.packets = [][]byte{leaf}
	k.expect(0, alice.name, leaf)
	k.listKeys(alice)
	k.packets = [][]byte{root}
	k.expect(0, alice.name, leaf)
	k.expect(0, rootKey.name, root)
}

func TestACertificateMayHaveALongDescription(t *testing.T) {
	described := certify(shopKey, siteKey)
	described.validity = tlv.Append(described.validity, 258, make([]byte, 1024))
	k := newKeyedCDN(t, "c-strategy", shopKey)
	k.packets = [][]byte{described.wire()}
	k.expect(0, shopKey.name, described.wire())
}

func TestWhatIsDressedAsACertificateIsRefused(t *testing.T) {
	spoilt := map[string]func(*draft){
		"other content":          func(d *draft) { d.content = []byte("buy now") },
		"content after the key":  func(d *draft) { d.content = append(d.content, "buy now"...) },
		"another key":            func(d *draft) { d.content = forgerKey.info() },
		"an element of its own":  func(d *draft) { d.extra = tlv.Append(nil, 200, []byte("buy now")) },
		"a large extension":      func(d *draft) { d.validity = tlv.Append(d.validity, 258, make([]byte, 2100)) },
		"no validity":            func(d *draft) { d.validity = nil },
		"another content type":   func(d *draft) { d.contentType = ndn.ContentBlob },
		"a segment for its name": func(d *draft) { d.name += "/seg=0" },
		"no version":             func(d *draft) { d.name = shopKey.name + "/issuer/index.html" },
	}
	underEachCDNStrategy(t, func(t *testing.T, strategy string) {
		k := newKeyedCDN(t, strategy, shopKey)
		for title, spoil := range spoilt {
			forged := certify(shopKey, forgerKey)
			spoil(&forged)
			k.packets = [][]byte{forged.wire()}
			before := k.asked
			if k.get(0, shopKey.name) != nil || k.asked == before {
				t.Errorf("a certificate with %s was delivered, or never asked for", title)
			}
		}

		shop := certify(shopKey, siteKey).wire()
		impostor := certify(namedKey{siteKey.name, forgerKey.private}, rootKey).wire()
		k.packets = [][]byte{shop, impostor, certify(forgerKey, forgerKey).wire()}
		k.expect(0, shopKey.name, shop)
		k.expect(0, siteKey.name, nil)
		k.expect(0, forgerKey.name, nil)
	})
}

func TestACertificateGainsAForgerNothingElse(t *testing.T) {
	underEachCDNStrategy(t, func(t *testing.T, strategy string) {
		k := newKeyedCDN(t, strategy, shopKey)
		forged, forgers := certify(shopKey, forgerKey).wire(), certify(forgerKey, forgerKey).wire()
		k.packets = [][]byte{forged, forgers, forgerKey.sign("/video/page")}
		k.expect(0, shopKey.name, forged) // no node can tell it from the real one
		k.expect(0, forgerKey.name, forgers)
		k.expect(0, "/video/page", nil)
		k.expect(0, "/video/site/shop", nil)
		k.expect(0, "/video", nil)

		genuine := certify(shopKey, siteKey).wire()
		k.packets = [][]byte{genuine}
		for node := range k.nodes {
			k.expect(node, shopKey.name, genuine)
		}
	})
}

func TestAChangeOfKeysAppliesToWhatIsCached(t *testing.T) {
	underEachCDNStrategy(t, func(t *testing.T, strategy string) {
		k := newKeyedCDN(t, strategy)
		forged, page := forgerKey.sign("/video/page"), shopKey.sign("/video/page")
		k.packets = [][]byte{forged}
		k.expect(0, "/video/page", forged)

		k.listKeys(shopKey)
		shop, site := certify(shopKey, siteKey).wire(), certify(siteKey, rootKey).wire()
		k.packets = [][]byte{page, shop, site}
		for range 5 { // swarm keeps only what is in demand
			k.expect(0, "/video/page", page)
			k.Run(time.Second)
		}
		k.expect(0, shopKey.name, shop)

		nextKey := namedKey{"/video/KEY/2", keyFor(105)}
		k.listKeys(nextKey, shopKey)
		before := k.asked
		k.expect(0, "/video/page", page)
		if k.asked != before {
			t.Error("a second key emptied the cache")
		}

		k.expect(0, siteKey.name, site)

		k.listKeys(nextKey)
		k.expect(0, "/video/page", nil)
		k.expect(0, siteKey.name, nil)
	})
}
