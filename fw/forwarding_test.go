package fw_test

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/ndn"
)

var name = ndn.MustParseName

func line(t *testing.T, config fw.Config) (b *fwtest.Bench, consumer, producer *fwtest.Peer) {
	b = fwtest.New(t, config)
	return b, b.App(), b.Neighbour().Serve("/", 0)
}

func drops(b *fwtest.Bench, reason fw.Drop) uint64 {
	counters := b.Engine.Counters()
	return counters.Drops()[reason]
}

func TestAggregationAndTokens(t *testing.T) {
	b, first, producer := line(t, fw.Config{})
	second := b.App()
	first.Send(ndn.Frame{Payload: (&ndn.Interest{Name: name("/a"), Nonce: 100}).Append(nil), PitToken: []byte("one")})
	second.Ask("/a")
	if sent := producer.Expect("Interest /a")[0]; sent.PitToken != nil || sent.Interest.Nonce != 100 {
		t.Errorf("forwarded %+v", sent)
	}
	producer.Send(ndn.Frame{Payload: (&ndn.Data{Name: name("/a")}).Append(nil, ndn.Signer{}), CongestionMark: 1})
	if got := first.Expect("Data /a")[0]; string(got.PitToken) != "one" || got.CongestionMark != 1 {
		t.Errorf("first got %+v", got.Frame)
	}
	second.Expect("Data /a")
	second.Ask("/a")
	if second.Expect("Data /a")[0].CongestionMark != 0 {
		t.Error("the mark was cached")
	}
	producer.Expect()
}

func TestOneDataSatisfiesEveryMatchOncePerFace(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	other := b.App()
	consumer.SendInterest(ndn.Interest{Name: name("/a"), CanBePrefix: true})
	consumer.SendInterest(ndn.Interest{Name: name("/a/b"), MustBeFresh: true})
	other.Ask("/a")
	producer.SendData(ndn.Data{Name: name("/a/b")})
	consumer.Expect("Data /a/b")
	other.Expect()
	if got := b.Engine.Counters().PITEntries; got != 1 {
		t.Errorf("%d entries left", got)
	}
}

func TestLoopsAndDeadNonces(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	interest := ndn.Interest{Name: name("/a"), Nonce: 7, Lifetime: time.Second}
	consumer.SendInterest(interest)
	producer.Expect("Interest /a")
	producer.SendInterest(interest)
	producer.Expect("Nack Duplicate /a")
	b.Advance(20 * time.Millisecond)
	consumer.SendInterest(interest)
	producer.Expect("Interest /a")
	b.Advance(2 * time.Second)
	consumer.Expect()
	consumer.SendInterest(interest)
	consumer.Expect("Nack Duplicate /a")
	b.Advance(6 * time.Second)
	consumer.SendInterest(interest)
	producer.Expect("Interest /a")
}

func TestSuppressionDoublesUpToItsLimit(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	var forwarded []int64
	for range 850 {
		if consumer.Ask("/a"); len(producer.Take()) > 0 {
			forwarded = append(forwarded, b.Engine.Now().Milliseconds())
		}
		b.Advance(time.Millisecond)
	}
	if got := fmt.Sprint(forwarded); got != "[0 10 30 70 150 310 560 810]" {
		t.Error(got)
	}
}

func TestEachDownstreamGetsItsOwnInterestBackInANack(t *testing.T) {
	b, first, producer := line(t, fw.Config{})
	second := b.App()
	first.SendInterest(ndn.Interest{Name: name("/a"), Nonce: 1, Lifetime: time.Second})
	second.SendInterest(ndn.Interest{Name: name("/a"), Nonce: 2, Lifetime: time.Minute})
	asked := producer.Expect("Interest /a")[0]
	producer.Send(ndn.Frame{Payload: (&ndn.Interest{Name: name("/a"), Nonce: 9}).Append(nil), Nack: true})
	first.Expect()
	producer.Refuse(asked, ndn.NackCongestion)
	one, two := first.Expect("Nack Congestion /a")[0].Interest, second.Expect("Nack Congestion /a")[0].Interest
	if one.Nonce != 1 || one.Lifetime != time.Second || two.Nonce != 2 || two.Lifetime != time.Minute {
		t.Errorf("got %+v and %+v", one, two)
	}
}

func TestScopes(t *testing.T) {
	b, app, neighbour := line(t, fw.Config{})
	remote := b.Neighbour()
	app.Ask("/localhost/a")
	app.Expect("Nack NoRoute /localhost/a")
	remote.Ask("/localhost/a")
	remote.Ask("/localhop/a")
	remote.Expect("Nack NoRoute /localhop/a")
	app.Ask("/localhop/b")
	neighbour.Expect("Interest /localhop/b")
	if drops(b, fw.DropScope) != 1 {
		t.Error("the /localhost Interest from the network was not counted")
	}
}

func TestHopLimit(t *testing.T) {
	b, consumer, neighbour := line(t, fw.Config{})
	app := b.App().Serve("/local", 0)
	for _, uri := range []string{"/local/", "/far/"} {
		for hops := range uint8(3) {
			consumer.SendInterest(ndn.Interest{Name: name(fmt.Sprint(uri, hops)), HopLimit: hops, HasHopLimit: true})
		}
	}
	app.Expect("Interest /local/1", "Interest /local/2")
	if neighbour.Expect("Interest /far/2")[0].Interest.HopLimit != 1 {
		t.Error("not decremented")
	}
}

func TestForwardingHints(t *testing.T) {
	b := fwtest.New(t, fw.Config{Regions: []ndn.Name{name("/here/site")}})
	consumer, byName, byHint := b.App(), b.Neighbour().Serve("/a", 0), b.Neighbour().Serve("/there", 0)
	for i, hint := range []string{"/there/x", "/here"} {
		interest := ndn.Interest{Name: name(fmt.Sprint("/a/", i))}
		interest.AddHint(name("/unrouted"))
		interest.AddHint(name(hint))
		consumer.SendInterest(interest)
	}
	if byHint.Expect("Interest /a/0")[0].Interest.ForwardingHint == nil || byName.Expect("Interest /a/1")[0].Interest.ForwardingHint != nil {
		t.Error("a hint is kept until its region, and no further")
	}
}

func TestMissingNonceIsAdded(t *testing.T) {
	_, consumer, producer := line(t, fw.Config{})
	consumer.Send(ndn.Frame{Payload: []byte("\x05\x05\x07\x03\x08\x01a")})
	if !producer.Expect("Interest /a")[0].Interest.HasNonce() {
		t.Error("no nonce")
	}
}

func TestDataIsAcceptedOnlyFromAFaceThatWasAsked(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	consumer.Ask("/a")
	b.Neighbour().Answer("/a")
	producer.Answer("/b")
	consumer.Expect()
	if b.Engine.Counters().CachePackets != 0 || drops(b, fw.DropUnsolicited) != 2 {
		t.Error("unsolicited Data was kept or not counted")
	}
}

func TestMalformedPacketsAreCounted(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	for _, payload := range []string{"\x05\x02\x07\x00", "\x06\x01\x07", "junk", strings.Repeat("\x05", 9000)} {
		consumer.Send(ndn.Frame{Payload: []byte(payload)})
	}
	if producer.Expect(); drops(b, fw.DropMalformed) != 4 {
		t.Errorf("counted %d", drops(b, fw.DropMalformed))
	}
}

func TestLocalFields(t *testing.T) {
	b, consumer, producer := line(t, fw.Config{})
	chosen := b.App()
	frame := ndn.Frame{Payload: (&ndn.Interest{Name: name("/a")}).Append(nil), NextHopFaceID: uint64(chosen.Face.ID())}
	consumer.Send(frame)
	chosen.Expect()
	consumer.Face.LocalFields, chosen.Face.LocalFields = true, true
	consumer.Send(frame)
	if producer.Expect(); chosen.Expect("Interest /a")[0].IncomingFaceID != uint64(consumer.Face.ID()) {
		t.Error("wrong IncomingFaceID")
	}
	chosen.Answer("/a")
	consumer.Ask("/a")
	if consumer.Expect("Data /a", "Data /a")[1].IncomingFaceID != 254 {
		t.Error("a hit is not from face 254")
	}
}

func TestPITLimits(t *testing.T) {
	b, flooder, producer := line(t, fw.Config{Limits: fw.Limits{Pending: 3, PendingPerFace: 2, Lifetime: time.Second}})
	other := b.App()
	for _, uri := range []string{"/1", "/2", "/2", "/3"} {
		flooder.Ask(uri)
	}
	flooder.Expect("Nack Congestion /3")
	other.Ask("/4")
	other.Ask("/5")
	other.Expect("Nack Congestion /5")
	b.Advance(time.Second)
	flooder.Ask("/6")
	producer.Expect("Interest /1", "Interest /2", "Interest /4", "Interest /6")
}

func TestRoutesGoWithTheirFace(t *testing.T) {
	b, consumer, fallback := line(t, fw.Config{})
	specific := b.Neighbour().Serve("/a", 50)
	consumer.Ask("/a/1")
	specific.Expect("Interest /a/1")
	b.Engine.RemoveFace(specific.Face)
	consumer.Ask("/a/1")
	if fallback.Expect("Interest /a/1"); len(b.Engine.FIB()) != 1 {
		t.Errorf("FIB is %v", b.Engine.FIB())
	}
	if err := b.Engine.AddRoute(name(strings.Repeat("/a", 33)), fallback.Face, 0); err == nil {
		t.Error("a prefix of 33 components was accepted")
	}
}

func TestImplicitDigest(t *testing.T) {
	_, consumer, producer := line(t, fw.Config{})
	var data ndn.Data
	if err := data.Decode((&ndn.Data{Name: name("/a"), Content: []byte("right")}).Append(nil, ndn.Signer{})); err != nil {
		t.Fatal(err)
	}
	consumer.SendInterest(ndn.Interest{Name: data.FullName()})
	producer.Answer("/a")
	consumer.Expect()
	producer.Send(ndn.Frame{Payload: data.Wire})
	consumer.SendInterest(ndn.Interest{Name: data.FullName()})
	consumer.Ask("/a/sha256digest=" + strings.Repeat("00", 32))
	if got := consumer.Expect("Data /a", "Data /a"); !bytes.Equal(got[1].Payload, data.Wire) || len(producer.Take()) != 2 {
		t.Error("the cache does not go by the digest")
	}
}
