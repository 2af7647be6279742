package partition

import (
	"slices"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

var _ fw.Verifier = host{}

// mayListKeys reports whether any Data may need a check.
func mayListKeys(d *directory.Directory) bool {
	return d.Remote != nil || slices.ContainsFunc(d.Origins, func(o directory.Origin) bool { return len(o.PublicKeys) > 0 })
}

func listsKeys(origin *directory.Origin) bool { return origin != nil && len(origin.PublicKeys) > 0 }

func listsSigner(origin *directory.Origin, signer fw.SignerID) bool {
	return slices.ContainsFunc(origin.PublicKeys, func(key directory.OriginKey) bool { return fw.SignerID(key.ID()) == signer })
}

// Trust passes a name whose origin lists no keys, or lists the signer. So a key that is added or
// withdrawn also applies to what has been cached.
func (v host) Trust(name ndn.Name, signer fw.SignerID) fw.Trust {
	if !v.mayListKeys || isScoped(name) {
		return fw.Trusted
	}
	origin, certainty := v.directory.Find(name)
	switch {
	case certainty == directory.Asking:
		return fw.Undecided
	case listsKeys(origin) && !listsSigner(origin, signer):
		return fw.Untrusted
	case certainty == directory.Unreachable:
		return fw.Undecidable
	}
	return fw.Trusted
}

// Accepts is for an engine that does not use the host as a fw.Verifier. It cannot wait, so it passes
// neither certificates nor Data whose origin is not known yet.
func (v host) Accepts(data *ndn.Data) bool {
	if isScoped(data.Name) {
		return true
	}
	origin, certainty := v.directory.Find(data.Name)
	return certainty == directory.Certain && (origin == nil || origin.Accepts(&data.Signature))
}

// NewCheck starts the check of Data against its origin's keys.
func (v host) NewCheck(data *ndn.Data) fw.Check {
	return &check{view: v.View, data: data, certificate: asCertificate(data)}
}

// check accepts Data that a listed key has signed. It also accepts the certificates that a validator
// needs for such Data: that of a listed key, and that of a key which has signed an accepted certificate.
type check struct {
	view        *View
	data        *ndn.Data
	certificate *certificate // nil if the packet does not have the form of one
	inquiry     *inquiry     // nil until the neighbours have been asked

	// These are what Work goes by. issued are the accepted certificates that name this one's key as their issuer's.
	keys   []directory.OriginKey
	issued []*certificate

	// found is nil until Work has been done with the fields above.
	found *finding
}

type finding struct {
	signer fw.SignerID // 0 if no listed key has signed the packet
	// inChain is true for a certificate that a validator needs.
	inChain bool
}

func (c *check) Next() fw.Verdict {
	origin, certainty := c.view.directory.Find(c.data.Name)
	switch {
	case certainty != directory.Certain:
		return fw.Verdict{Step: fw.StepWait}
	case !listsKeys(origin):
		return fw.Verdict{Step: fw.StepAccept}
	}
	c.prepare(origin)
	switch {
	case c.found == nil:
		return fw.Verdict{Step: fw.StepWork}
	case c.found.signer != 0:
		return fw.Verdict{Step: fw.StepAccept, Signer: c.found.signer}
	case c.certificate == nil:
		return fw.Verdict{Step: fw.StepRefuse}
	case c.found.inChain:
		c.view.chains.add(origin, c.certificate)
		// Only the validator has the trust anchor, so the node cannot tell whether the issuer is genuine.
		// The packet is therefore not kept, and goes only to those who ask for a certificate.
		return fw.Verdict{Step: fw.StepAccept, NoCache: true, Prefix: c.certificate.keysPrefix}
	}
	if c.inquiry == nil {
		c.inquiry = c.view.inquire(origin, c.certificate.keyName)
	}
	if c.inquiry.isOpen(c.view.engine.Now()) {
		return fw.Verdict{Step: fw.StepWait}
	}
	return fw.Verdict{Step: fw.StepRefuse}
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
	issued := c.view.chains.issuedBy(origin, c.certificate.keyName)
	if !slices.Equal(c.issued, issued) {
		c.issued = issued
		c.found = nil
	}
}

func sameKeys(a, b []directory.OriginKey) bool {
	return slices.EqualFunc(a, b, func(a, b directory.OriginKey) bool { return a.ID() == b.ID() })
}

func (c *check) Work() {
	c.found = &finding{}
	for _, key := range c.keys {
		if key.Signed(&c.data.Signature) {
			c.found.signer = fw.SignerID(key.ID())
			return
		}
	}
	if c.certificate != nil {
		c.found.inChain = c.certificate.holdsOneOf(c.keys) || c.certificate.signedOneOf(c.issued)
	}
}
