package partition

import (
	"slices"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

var _ verify.Verifier = host{}

// Trust passes a name whose origin lists no keys, or lists the signer. So a key that is added or
// withdrawn also applies to what has been cached.
func (v host) Trust(name ndn.Name, signer verify.SignerID) verify.Trust {
	if !v.keys.mayExist() || isScoped(name) {
		return verify.Trusted
	}
	origin, certainty := v.keys.find(name)
	switch {
	case certainty == verify.Asking:
		return verify.Undecided
	case certainty == verify.Unreachable:
		return verify.Undecidable
	case listsKeys(origin) && !listsSigner(origin, signer):
		return verify.Untrusted
	}
	return verify.Trusted
}

// Accepts is for an engine that does not use the host as a verify.Verifier. It cannot wait, so it passes
// neither certificates nor Data whose origin is not known yet.
func (v host) Accepts(data *ndn.Data) bool {
	if isScoped(data.Name) {
		return true
	}
	origin, certainty := v.keys.find(data.Name)
	return certainty == verify.Certain && (origin == nil || origin.Accepts(&data.Signature))
}

// NoteKey follows a chain through names that need no check, since it may go on under an origin with keys.
// Anybody may publish under those names, so verifying the certificate would keep no forger out.
func (v host) NoteKey(data *ndn.Data) {
	if !v.keys.mayExist() || isScoped(data.Name) {
		return
	}
	passed := copyOfCertificate(data.Wire)
	if passed == nil {
		return
	}
	held := verify.DigestOf(passed.Content)
	if v.keys.isListed(held, nil) {
		v.chains.add(&chained{certificate: passed, listedKey: held})
		return
	}
	issued := v.issuedBy(passed.keyName, nil)
	if len(issued) > 0 {
		v.chains.add(&chained{certificate: passed, listedKey: issued[0].listedKey})
	}
}

// NewCheck starts the check of Data against its origin's keys.
func (v host) NewCheck(data *ndn.Data) verify.Check {
	return &check{view: v.View, data: data, certificate: asCertificate(data)}
}

// check accepts Data that a listed key has signed. It also accepts the certificates that a validator
// needs for such Data: that of a key which any origin lists, and that of a key which has signed an accepted
// certificate.
type check struct {
	view        *View
	data        *ndn.Data
	certificate *certificate // nil if the packet does not have the form of one
	inquiry     *inquiry     // nil until the neighbours have been asked

	// These are what Work goes by. issued are the accepted certificates that name this one's key as their issuer's.
	keys   []directory.OriginKey
	issued []*chained

	// found is nil until Work has been done with the fields above.
	found *finding
}

type finding struct {
	signer verify.SignerID // 0 if no listed key has signed the packet
	// below is one of the issued certificates that the packet's key has signed, or nil.
	below *chained
}

func (c *check) Next() verify.Verdict {
	origin, certainty := c.view.keys.find(c.data.Name)
	switch {
	case certainty != verify.Certain:
		return verify.Verdict{Step: verify.StepWait}
	case !listsKeys(origin):
		return verify.Verdict{Step: verify.StepAccept}
	}
	c.prepare(origin)
	switch {
	case c.found == nil:
		return verify.Verdict{Step: verify.StepWork}
	case c.found.signer != 0:
		return verify.Verdict{Step: verify.StepAccept, Signer: c.found.signer}
	case c.certificate == nil:
		return verify.Verdict{Step: verify.StepRefuse}
	}
	listedKey, inChain := c.chainStart(origin)
	if inChain {
		c.view.chains.add(&chained{certificate: c.certificate, listedKey: listedKey})
		// Only the validator has the trust anchor, so the node cannot tell whether the issuer is genuine.
		// The packet is therefore not kept, and goes only to those who ask for a certificate.
		return verify.Verdict{Step: verify.StepAccept, NoCache: true, Prefix: c.certificate.keysPrefix}
	}
	if c.inquiry == nil {
		c.inquiry = c.view.inquire(c.certificate.keyName)
	}
	if c.inquiry.isOpen(c.view.engine.Now()) {
		return verify.Verdict{Step: verify.StepWait}
	}
	return verify.Verdict{Step: verify.StepRefuse}
}

// chainStart returns the listed key whose chain the certificate is in, if there is one.
func (c *check) chainStart(origin *directory.Origin) (listedKey verify.KeyDigest, inChain bool) {
	held := verify.DigestOf(c.certificate.Content)
	if c.view.keys.isListed(held, origin) {
		return held, true
	}
	if c.found.below != nil {
		return c.found.below.listedKey, true
	}
	return verify.KeyDigest{}, false
}

// prepare gives Work what it needs, and discards a finding that was made with other keys or that
// other certificates may overturn.
func (c *check) prepare(origin *directory.Origin) {
	if !sameKeys(c.keys, origin.PublicKeys) {
		c.keys = origin.PublicKeys
		c.found = nil
	}
	if c.certificate == nil || c.found != nil && *c.found != (finding{}) {
		return
	}
	issued := c.view.issuedBy(c.certificate.keyName, origin)
	if !slices.Equal(c.issued, issued) {
		c.issued = issued
		c.found = nil
	}
}

func (c *check) Work() {
	c.found = &finding{}
	for _, listed := range c.keys {
		key := verify.Key(listed)
		if key.Signed(&c.data.Signature) {
			c.found.signer = key.ID()
			return
		}
	}
	if len(c.issued) == 0 {
		return
	}
	held := c.certificate.publicKey()
	for _, issued := range c.issued {
		if held != nil && issued.Signature.Verify(held) {
			c.found.below = issued
			return
		}
	}
}
