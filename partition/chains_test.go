package partition

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/tlv"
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

func keyedOrigin() *directory.Origin {
	return &directory.Origin{Prefix: ndn.MustParseName("/o"), PublicKeys: make([]directory.OriginKey, 1)}
}

func TestChainsAreBoundedAndStayUnderTheirOrigin(t *testing.T) {
	c, origin := newChains(), keyedOrigin()
	add := func(subject, issuer string) {
		data := &ndn.Data{}
		err := data.Decode(certificateBy(subject, issuer))
		if err != nil {
			t.Fatal(err)
		}
		c.add(origin, asCertificate(data))
	}
	add("/o/KEY/1", "/elsewhere/KEY/ca")
	add("/o/KEY/1", "/o/no/key")
	add("/o/KEY/1", "/o/KEY/ca/self/v=1")
	add("/o/KEY/1", "/o/KEY/ca/self/v=1")
	if len(c.of(origin)) != 1 {
		t.Errorf("%d certificates are kept, want 1", len(c.of(origin)))
	}
	for i := range 2 * maxCertificates {
		add(fmt.Sprint("/o/KEY/", i), "/o/KEY/ca")
	}
	issued := c.issuedBy(origin, ndn.MustParseName("/o/KEY/ca"))
	if len(c.of(origin)) != maxCertificates || len(issued) != maxIssued {
		t.Errorf("%d certificates are kept, and %d would be tried", len(c.of(origin)), len(issued))
	}
}

func TestAnInquiryTakesOnlyTheAskedNeighboursAnswer(t *testing.T) {
	p, origin, issuer := newPair(t), keyedOrigin(), ndn.MustParseName("/o/KEY/ca")
	p.answerPoll(10*ms, nil)
	asked := p.view.inquire(origin, issuer)
	content := slices.Concat(certificateBy("/o/KEY/1", "/o/KEY/ca"), certificateBy("/o/KEY/1", "/o/KEY/other"))
	reply := ndn.Data{Name: p.neighbour.Take()[0].Interest.Name, Content: content}
	p.Neighbour().SendData(reply)
	if !asked.isOpen(p.Engine.Now()) || asked.isOpen(p.Engine.Now()+inquiryPatience) || len(p.view.chains.of(origin)) != 0 {
		t.Error("a stranger's answer counted, or the inquiry has no end")
	}
	p.neighbour.SendData(reply)
	if asked.isOpen(p.Engine.Now()) || len(p.view.chains.of(origin)) != 1 {
		t.Errorf("after the answer %d certificates are kept", len(p.view.chains.of(origin)))
	}
}

func TestInquiriesAreRationed(t *testing.T) {
	p, origin, issuer := newPair(t), keyedOrigin(), ndn.MustParseName("/o/KEY/ca")
	p.answerPoll(10*ms, nil)
	for range maxQuestions + 10 {
		p.view.inquire(origin, issuer)
	}
	if sent := len(p.neighbour.Take()); sent != maxQuestions {
		t.Errorf("%d questions went out", sent)
	}
	p.Advance(time.Second)
	if !p.view.inquire(origin, issuer).isOpen(p.Engine.Now()) {
		t.Error("none goes out in the next second")
	}
}

func FuzzIssuedCertificates(f *testing.F) {
	f.Add(certificateBy("/o/KEY/1", "/o/KEY/ca"), []byte(ndn.MustParseName("/12345678/o/KEY/ca")))
	f.Fuzz(func(t *testing.T, content, question []byte) {
		p, origin, issuer := newPair(t), keyedOrigin(), ndn.MustParseName("/o/KEY/ca")
		p.answerPoll(10*ms, nil)
		p.view.inquire(origin, issuer)
		p.neighbour.SendData(ndn.Data{Name: p.neighbour.Take()[0].Interest.Name, Content: content})
		for _, kept := range p.view.chains.of(origin) {
			if !kept.issuerKeyName.Equal(issuer) {
				t.Errorf("a certificate by %s is kept", kept.issuerKeyName)
			}
			kept.signedOneOf(p.view.chains.of(origin))
		}
		p.neighbour.SendInterest(ndn.Interest{Name: append(ndn.Name(issuedPrefix), question...)})
		for _, reply := range p.neighbour.Take() {
			if len(reply.Payload) > ndn.MaxPacketSize {
				t.Errorf("the reply has %d bytes", len(reply.Payload))
			}
		}
	})
}
