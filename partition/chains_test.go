package partition

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// certificateBy returns a packet in the form of a certificate, with a signature of zeros.
func certificateBy(subject, issuer string) []byte {
	const typeData, typeContentType, typeSignatureType, typeKeyLocator = 6, 24, 27, 28
	info := slices.Concat(tlv.AppendNumber(nil, typeSignatureType, uint64(ndn.SignatureRSA)),
		tlv.Append(nil, typeKeyLocator, tlv.Append(nil, typeName, ndn.MustParseName(issuer))), tlv.Append(nil, typeValidityPeriod, []byte{0}))
	return tlv.Append(nil, typeData, slices.Concat(
		tlv.Append(nil, typeName, ndn.MustParseName(subject+"/issuer/%FD%01")),
		tlv.Append(nil, typeMetaInfo, tlv.AppendNumber(nil, typeContentType, uint64(ndn.ContentKey))),
		tlv.Append(nil, typeContent, make([]byte, 300)), tlv.Append(nil, typeSignatureInfo, info), tlv.Append(nil, typeSignatureValue, make([]byte, 256))))
}

// answerWith returns the element in which a neighbour sends such a certificate.
func answerWith(subject, issuer string) []byte {
	return tlv.Append(nil, typeChained, append(make([]byte, verify.KeyDigestSize), certificateBy(subject, issuer)...))
}

func TestChainsAreBounded(t *testing.T) {
	c, issuer := newChains(), ndn.MustParseName("/o/KEY/ca")
	add := func(subject, issuer string) {
		c.add(&chained{certificate: copyOfCertificate(certificateBy(subject, issuer))})
	}
	add("/o/KEY/1", "/o/no/key")
	add("/o/KEY/1", "/o/KEY/ca/self/v=1")
	add("/o/KEY/1", "/o/KEY/ca/self/v=1")
	if c.byIssuer.Len() != 1 || len(c.by(issuer)) != 1 {
		t.Errorf("%d issuers and %d certificates are kept, want 1 and 1", c.byIssuer.Len(), len(c.by(issuer)))
	}
	for i := range 2 * maxIssuers {
		add("/o/KEY/1", fmt.Sprint("/o/KEY/", i))
		add(fmt.Sprint("/o/KEY/", i), "/o/KEY/ca")
	}
	if c.byIssuer.Len() != maxIssuers || len(c.by(issuer)) != maxIssued {
		t.Errorf("%d issuers are kept, and %d certificates by one", c.byIssuer.Len(), len(c.by(issuer)))
	}
}

func TestAnInquiryTakesOnlyTheAskedNeighboursAnswer(t *testing.T) {
	p, issuer := newPair(t), ndn.MustParseName("/o/KEY/ca")
	p.answerPoll(10*ms, nil)
	asked := p.view.inquire(issuer)
	content := slices.Concat(answerWith("/o/KEY/1", "/o/KEY/ca"), answerWith("/o/KEY/1", "/o/KEY/other"))
	reply := ndn.Data{Name: p.neighbour.Take()[0].Interest.Name, Content: content}
	p.Neighbour().SendData(reply)
	if !asked.isOpen(p.Engine.Now()) || asked.isOpen(p.Engine.Now()+inquiryPatience) || p.view.chains.byIssuer.Len() != 0 {
		t.Error("a stranger's answer counted, or the inquiry has no end")
	}
	p.neighbour.SendData(reply)
	if asked.isOpen(p.Engine.Now()) || p.view.chains.byIssuer.Len() != 1 {
		t.Errorf("after the answer %d issuers are kept", p.view.chains.byIssuer.Len())
	}
}

func TestInquiriesAreRationed(t *testing.T) {
	p, issuer := newPair(t), ndn.MustParseName("/o/KEY/ca")
	p.answerPoll(10*ms, nil)
	for range maxQuestions + 10 {
		p.view.inquire(issuer)
	}
	if sent := len(p.neighbour.Take()); sent != maxQuestions {
		t.Errorf("%d questions went out", sent)
	}
	p.Advance(time.Second)
	if !p.view.inquire(issuer).isOpen(p.Engine.Now()) {
		t.Error("none goes out in the next second")
	}
}

func FuzzIssuedCertificates(f *testing.F) {
	f.Add(answerWith("/o/KEY/1", "/o/KEY/ca"), []byte(ndn.MustParseName("/12345678/o/KEY/ca")))
	f.Fuzz(func(t *testing.T, content, question []byte) {
		p, issuer := newPair(t), ndn.MustParseName("/o/KEY/ca")
		p.answerPoll(10*ms, nil)
		p.view.inquire(issuer)
		p.neighbour.SendData(ndn.Data{Name: p.neighbour.Take()[0].Interest.Name, Content: content})
		for _, kept := range slices.Concat(p.view.chains.byIssuer.Values()...) {
			if !kept.issuerKeyName.Equal(issuer) {
				t.Errorf("a certificate by %s is kept", kept.issuerKeyName)
			}
			kept.Signature.Verify(kept.publicKey())
		}
		p.neighbour.SendInterest(ndn.Interest{Name: append(ndn.Name(issuedPrefix), question...)})
		for _, reply := range p.neighbour.Take() {
			if len(reply.Payload) > ndn.MaxPacketSize {
				t.Errorf("the reply has %d bytes", len(reply.Payload))
			}
		}
	})
}
