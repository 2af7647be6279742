package partition

// An issuer's certificate passes only if its key has signed a certificate that has passed before. The two
// names may have different RPs, and a consumer may ask different nodes. So a node that cannot place
// a certificate asks its neighbours, with an Interest for /localhop/icdn/issued/<random number>/<key name>.
// Each answers with Data whose content is the certificates that it has passed and that name that key as
// their issuer's. The answers are not signed: whoever could forge one could forge the certificates too.

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const issuedPrefix = "\x08\x08localhop\x08\x04icdn\x08\x06issued"

const (
	// A node remembers the latest maxCertificates of each of maxChains origins.
	maxChains       = 256
	maxCertificates = 32
	// maxIssued of them are tried on one issuer's certificate, and maxIssuedBytes are sent to a neighbour.
	maxIssued      = 8
	maxIssuedBytes = 7500

	maxInquiries = 256
	// maxQuestions bounds the Interests that inquiries send in a second, since a forger can cause them.
	maxQuestions = 4096
	// inquiryPatience is how long a neighbour may take. One of an older release never answers.
	inquiryPatience = 500 * time.Millisecond
)

// chains holds the certificates that have passed and whose issuers lie under the same origin's prefix.
type chains struct {
	byOrigin  *simplelru.LRU[string, *chain]
	inquiries *simplelru.LRU[string, *inquiry] // by the name of their Interest

	second    time.Duration
	questions int // in that second
}

// chain is one origin's certificates, the newest first. They count only while the origin has these keys.
type chain struct {
	keys         []directory.OriginKey
	certificates []*certificate
}

func newChains() chains {
	var c chains
	c.byOrigin, _ = simplelru.NewLRU[string, *chain](maxChains, nil) // these fail only for a size below 1
	c.inquiries, _ = simplelru.NewLRU[string, *inquiry](maxInquiries, nil)
	return c
}

func (c *chains) of(origin *directory.Origin) []*certificate {
	known, ok := c.byOrigin.Get(string(origin.Prefix))
	if !ok || !sameKeys(known.keys, origin.PublicKeys) {
		return nil
	}
	return known.certificates
}

func (c *chains) add(origin *directory.Origin, passed *certificate) {
	if passed.issuerKeyName == nil || !passed.issuerKeyName.HasPrefix(origin.Prefix) {
		return
	}
	certificates := []*certificate{passed}
	for _, old := range c.of(origin) {
		if len(certificates) < maxCertificates && !bytes.Equal(old.Wire, passed.Wire) {
			certificates = append(certificates, old)
		}
	}
	c.byOrigin.Add(string(origin.Prefix), &chain{keys: origin.PublicKeys, certificates: certificates})
}

// issuedBy returns the latest of an origin's certificates that name a key as their issuer's.
func (c *chains) issuedBy(origin *directory.Origin, keyName ndn.Name) (issued []*certificate) {
	for _, known := range c.of(origin) {
		if len(issued) < maxIssued && known.issuerKeyName.Equal(keyName) {
			issued = append(issued, known)
		}
	}
	return issued
}

// inquiry is a question to the neighbours. What they answer goes into the chains.
type inquiry struct {
	origin   *directory.Origin
	keyName  ndn.Name
	awaited  []*fw.Face
	deadline time.Duration
}

func (i *inquiry) isOpen(now time.Duration) bool { return len(i.awaited) > 0 && now < i.deadline }

// inquire asks the neighbours for the certificates that a key has issued.
func (v *View) inquire(origin *directory.Origin, keyName ndn.Name) *inquiry {
	c, now := &v.chains, v.engine.Now()
	if now.Truncate(time.Second) != c.second {
		c.second = now.Truncate(time.Second)
		c.questions = 0
	}
	number := ndn.NewComponent(ndn.TypeGeneric, binary.BigEndian.AppendUint64(nil, v.engine.Rand().Uint64()))
	interest := ndn.Interest{Name: append(ndn.Name(issuedPrefix).Append(number), keyName...), Nonce: v.engine.Rand().Uint32()}
	wire := interest.Append(nil)
	asked := &inquiry{origin: origin, keyName: keyName, deadline: now + inquiryPatience}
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
	origin := v.directory.Lookup(keyName)
	if listsKeys(origin) {
		for _, issued := range v.chains.issuedBy(origin, keyName) {
			if len(reply.Content)+len(issued.Wire) <= maxIssuedBytes {
				reply.Content = append(reply.Content, issued.Wire...)
			}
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
	for rest := reply.Content; len(rest) > 0; {
		_, _, after := tlv.Read(rest)
		data := &ndn.Data{}
		if data.Decode(slices.Clone(rest[:len(rest)-len(after)])) != nil {
			return
		}
		issued := asCertificate(data)
		if issued != nil && issued.issuerKeyName.Equal(asked.keyName) {
			v.chains.add(asked.origin, issued)
		}
		rest = after
	}
}
