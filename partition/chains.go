package partition

// An issuer's certificate passes only if its key has signed a certificate that has passed before. The two
// names may have different RPs, and a consumer may ask different nodes. So a node that cannot place
// a certificate asks its neighbours, with an Interest for /localhop/icdn/issued/<random number>/<key name>.
// Each answers with Data whose content is the certificates that it has passed and that name that key as
// their issuer's. Each is in an element of its own, after the digest of the listed key at which its chain
// starts. The answers are not signed: whoever could forge one could forge the certificates too.

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

const issuedPrefix = "\x08\x08localhop\x08\x04icdn\x08\x06issued"

const (
	// A node remembers the latest maxIssued certificates by each of maxIssuers keys.
	maxIssuers = 1024
	maxIssued  = 8
	// maxIssuedBytes of them are sent to a neighbour, each in an element of typeChained.
	maxIssuedBytes = 7500
	typeChained    = 128

	maxInquiries = 256
	// maxQuestions bounds the Interests that inquiries send in a second, since a forger can cause them.
	maxQuestions = 4096
	// inquiryPatience is how long a neighbour may take. One of an older release never answers.
	inquiryPatience = 500 * time.Millisecond
)

// chains holds the certificates that have passed on the way up from a listed key, under any origin.
type chains struct {
	byIssuer  *simplelru.LRU[string, []*chained] // by the name of the issuer's key, the newest first
	inquiries *simplelru.LRU[string, *inquiry]   // by the name of their Interest

	second    time.Duration
	questions int // in that second
}

// chained is a certificate in the chain of a listed key. It counts only while that key is listed.
type chained struct {
	*certificate
	listedKey verify.KeyDigest
}

func newChains() chains {
	var c chains
	c.byIssuer, _ = simplelru.NewLRU[string, []*chained](maxIssuers, nil) // these fail only for a size below 1
	c.inquiries, _ = simplelru.NewLRU[string, *inquiry](maxInquiries, nil)
	return c
}

func (c *chains) by(issuer ndn.Name) []*chained {
	issued, _ := c.byIssuer.Get(string(issuer))
	return issued
}

func (c *chains) add(passed *chained) {
	if passed.issuerKeyName == nil {
		return
	}
	issued := []*chained{passed}
	for _, old := range c.by(passed.issuerKeyName) {
		isSame := old.listedKey == passed.listedKey && bytes.Equal(old.Wire, passed.Wire)
		if len(issued) < maxIssued && !isSame {
			issued = append(issued, old)
		}
	}
	c.byIssuer.Add(string(passed.issuerKeyName), issued)
}

// issuedBy returns the certificates that name a key as their issuer's, and whose chains start at a key that
// is still listed. The origin is that of the key's name, or nil.
func (v *View) issuedBy(keyName ndn.Name, origin *directory.Origin) (issued []*chained) {
	for _, known := range v.chains.by(keyName) {
		if v.keys.isListed(known.listedKey, origin) {
			issued = append(issued, known)
		}
	}
	return issued
}

// inquiry is a question to the neighbours. What they answer goes into the chains.
type inquiry struct {
	keyName  ndn.Name
	awaited  []*fw.Face
	deadline time.Duration
}

func (i *inquiry) isOpen(now time.Duration) bool { return len(i.awaited) > 0 && now < i.deadline }

// inquire asks the neighbours for the certificates that a key has issued.
func (v *View) inquire(keyName ndn.Name) *inquiry {
	c, now := &v.chains, v.engine.Now()
	if now.Truncate(time.Second) != c.second {
		c.second = now.Truncate(time.Second)
		c.questions = 0
	}
	number := ndn.NewComponent(ndn.TypeGeneric, binary.BigEndian.AppendUint64(nil, v.engine.Rand().Uint64()))
	interest := ndn.Interest{Name: append(ndn.Name(issuedPrefix).Append(number), keyName...), Nonce: v.engine.Rand().Uint32()}
	wire := interest.Append(nil)
	asked := &inquiry{keyName: keyName, deadline: now + inquiryPatience}
	for _, peer := range v.peers {
		if peer.alive && c.questions < maxQuestions {
			c.questions++
			asked.awaited = append(asked.awaited, peer.Face)
			v.send(peer.Face, nil, wire)
		}
	}
	c.inquiries.Add(string(interest.Name), asked)
	return asked
}

func (v *View) onIssuedPacket(from *fw.Face, frame *ndn.Frame, interest *ndn.Interest, data *ndn.Data) {
	if interest != nil {
		v.answerInquiry(from, frame.PitToken, interest.Name)
	} else {
		v.acceptIssued(from, data)
	}
}

func (v *View) answerInquiry(from *fw.Face, token []byte, name ndn.Name) {
	number, keyName := name[len(issuedPrefix):].Cut()
	if len(number.Value()) != 8 || len(keyName) > maxCertificateName {
		return
	}
	reply := ndn.Data{Name: name}
	for _, issued := range v.chains.by(keyName) {
		element := tlv.Append(nil, typeChained, slices.Concat(issued.listedKey[:], issued.Wire))
		if len(reply.Content)+len(element) <= maxIssuedBytes {
			reply.Content = append(reply.Content, element...)
		}
	}
	v.send(from, token, reply.Append(nil, ndn.Signer{}))
}

func (v *View) acceptIssued(from *fw.Face, reply *ndn.Data) {
	asked, ok := v.chains.inquiries.Peek(string(reply.Name))
	if !ok || !slices.Contains(asked.awaited, from) {
		return
	}
	asked.awaited = slices.DeleteFunc(asked.awaited, func(face *fw.Face) bool { return face == from })
	for typ, value := range tlv.Elements(reply.Content) {
		if typ != typeChained || len(value) < verify.KeyDigestSize {
			continue
		}
		issued := copyOfCertificate(value[verify.KeyDigestSize:])
		if issued != nil && issued.issuerKeyName.Equal(asked.keyName) {
			v.chains.add(&chained{certificate: issued, listedKey: verify.KeyDigest(value)})
		}
	}
}
