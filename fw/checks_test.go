package fw_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/fw/fwtest"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// fakeVerifier checks the names under /signed and /unknown. It refuses Data whose content is "forged",
// and makes Data under /unknown wait until it is told the record.
type fakeVerifier struct {
	hasRecord bool
	// cached is the answer for packets that have passed.
	cached verify.Trust
	works  int
}

func (*fakeVerifier) Resolve(_ ndn.Name, fromFIB fw.Route) fw.Route { return fromFIB }
func (*fakeVerifier) Resolving(ndn.Name) bool                       { return false }
func (*fakeVerifier) Accepts(*ndn.Data) bool                        { return false }

func (v *fakeVerifier) Trust(n ndn.Name, signer verify.SignerID) verify.Trust {
	switch {
	case signer != 0:
		return v.cached
	case n.HasPrefix(name("/signed")) || n.HasPrefix(name("/unknown")):
		return verify.Untrusted
	}
	return verify.Trusted
}

func (*fakeVerifier) NoteKey(*ndn.Data) {}

func (v *fakeVerifier) NewCheck(data *ndn.Data) verify.Check {
	return &fakeCheck{verifier: v, data: data}
}

type fakeCheck struct {
	verifier *fakeVerifier
	data     *ndn.Data
	worked   bool
}

func (c *fakeCheck) Work() {
	c.worked = true
	c.verifier.works++
}

func (c *fakeCheck) Next() verify.Verdict {
	switch {
	case c.data.Name.HasPrefix(name("/unknown")) && !c.verifier.hasRecord:
		return verify.Verdict{Step: verify.StepWait}
	case !c.worked:
		return verify.Verdict{Step: verify.StepWork}
	case string(c.data.Content) == "forged":
		return verify.Verdict{Step: verify.StepRefuse}
	case c.data.Name.HasPrefix(name("/signed/KEY")):
		return verify.Verdict{Step: verify.StepAccept, NoCache: true, Prefix: name("/signed/KEY")}
	}
	return verify.Verdict{Step: verify.StepAccept, Signer: 1}
}

// checkBench is an engine whose checks are worked on only when the test says so.
type checkBench struct {
	*fwtest.Bench
	verifier           *fakeVerifier
	consumer, producer *fwtest.Peer
}

func newCheckBench(t *testing.T, config fw.Config) *checkBench {
	b := &checkBench{verifier: &fakeVerifier{}}
	b.Bench, b.consumer, b.producer = line(t, config)
	b.Engine.SetHost(b.verifier)
	verify.DeferChecks(b.Engine, func() {})
	return b
}

// exchange has the consumer ask for each name and the producer answer it.
func (b *checkBench) exchange(names ...string) {
	for _, uri := range names {
		b.consumer.Ask(uri)
		b.producer.Expect("Interest " + uri)
		b.producer.Answer(uri)
	}
}

func (b *checkBench) workOnAll() {
	batch := verify.NewBatch(b.Engine)
	for batch.Take() {
		batch.Work()
		batch.Finish()
	}
}

func TestCheckedDataKeepsItsOrderAndHoldsUpNoOther(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	b.exchange("/signed/1", "/signed/2", "/plain")
	b.consumer.Expect("Data /plain")

	first, second := verify.NewBatch(b.Engine), verify.NewBatch(b.Engine)
	if !first.Take() || !second.Take() {
		t.Fatal("two packets are not work for two")
	}
	second.Work()
	second.Finish()
	b.consumer.Expect()
	first.Work()
	first.Finish()
	b.consumer.Expect("Data /signed/1", "Data /signed/2")
}

func TestWithoutWorkersTheEngineChecksAtOnce(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	verify.DeferChecks(b.Engine, nil)
	b.exchange("/signed/1")
	b.consumer.Expect("Data /signed/1")
	b.consumer.Ask("/signed/2")
	b.producer.SendData(ndn.Data{Name: name("/signed/2"), Content: []byte("forged")})
	b.consumer.Expect("Nack NoRoute /signed/2")
}

func TestFacesTakeTurnsAtChecks(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	for i := range 100 {
		b.exchange(fmt.Sprint("/signed/bulk/", i))
	}
	b.producer = b.Neighbour().Serve("/signed/small", 0)
	b.exchange("/signed/small")
	batch := verify.NewBatch(b.Engine)
	for range 2 {
		b.consumer.Take()
		batch.Take()
		batch.Work()
		batch.Finish()
	}
	b.consumer.Expect("Data /signed/small")
}

// impatient asks again every 100 ms, and gives up at the first Nack.
type impatient struct{ fw.BaseStrategy }

func (s impatient) OnInterest(p *fw.Pending, _ *fw.InRecord) { s.OnTimer(p) }
func (impatient) OnNack(p *fw.Pending, out *fw.OutRecord)    { p.Reject(out.NackReason) }

func (impatient) OnTimer(p *fw.Pending) {
	p.Forward(p.Route().NextHops[0].Face, fw.Forward{NewNonce: true})
	p.WakeAfter(100 * time.Millisecond)
}

func impatientConfig() fw.Config {
	return fw.Config{Strategy: fw.StrategyType{Name: "impatient", New: func(*fw.Context) (fw.Strategy, error) { return impatient{}, nil }}}
}

func TestNobodyAsksAgainOrGivesUpWhileAReplyIsChecked(t *testing.T) {
	b := newCheckBench(t, impatientConfig())
	b.consumer.Ask("/signed/1")
	asked := b.producer.Take()[0]
	b.producer.Answer("/signed/1")
	b.producer.Answer("/signed/1")
	b.Advance(time.Second)
	b.consumer.Ask("/signed/1")
	b.producer.Refuse(asked, ndn.NackDuplicate)
	b.producer.Expect()
	b.consumer.Expect()

	b.Engine.RemoveFace(b.producer.Face) // a producer may leave as soon as it has answered
	b.workOnAll()
	b.consumer.Expect("Data /signed/1")
	if b.verifier.works != 1 {
		t.Errorf("two copies of a packet cost %d checks", b.verifier.works)
	}
}

func TestAForgeryDoesNotDisplaceTheReplyBehindIt(t *testing.T) {
	b := newCheckBench(t, impatientConfig())
	b.consumer.Ask("/signed/1")
	b.producer.SendData(ndn.Data{Name: name("/signed/1"), Content: []byte("forged")})
	b.producer.Answer("/signed/1")
	b.workOnAll()
	got := b.consumer.Expect("Data /signed/1")[0]
	if len(got.Data.Content) > 0 {
		t.Errorf("the consumer got %q", got.Data.Content)
	}
}

func TestAStreamOfForgeriesStillEndsInANack(t *testing.T) {
	b := newCheckBench(t, impatientConfig())
	b.consumer.Ask("/signed/1")
	forge := func(i int) {
		b.producer.SendData(ndn.Data{Name: name("/signed/1"), Content: []byte("forged"), Freshness: time.Duration(i) * time.Second})
	}
	forge(0)
	batch := verify.NewBatch(b.Engine)
	for i := 1; i < 5; i++ {
		batch.Take()
		forge(i)
		batch.Work()
		batch.Finish()
	}
	b.consumer.Expect("Nack NoRoute /signed/1")
}

func TestAVerdictCanKeepDataFromShorterNames(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	validator := b.App()
	b.consumer.SendInterest(ndn.Interest{Name: name("/signed"), CanBePrefix: true})
	validator.SendInterest(ndn.Interest{Name: name("/signed/KEY"), CanBePrefix: true})
	b.producer.Answer("/signed/KEY/1")
	b.producer.Answer("/signed/page")
	b.workOnAll()
	validator.Expect("Data /signed/KEY/1")
	b.consumer.Expect("Data /signed/page")
	if cached := b.Engine.Counters().CachePackets; cached != 1 {
		t.Errorf("%d packets are cached, want only the page", cached)
	}
}

func TestDataWaitsForItsRecord(t *testing.T) {
	b := newCheckBench(t, impatientConfig())
	b.exchange("/unknown/1", "/signed/1", "/unknown/2")
	b.workOnAll()
	b.Advance(2 * time.Second)
	b.consumer.Expect("Data /signed/1")
	b.producer.Expect()

	b.verifier.hasRecord = true
	b.exchange("/unknown/3")
	b.workOnAll()
	b.consumer.Expect("Data /unknown/1", "Data /unknown/2", "Data /unknown/3")
}

func TestDataThatNobodyWaitsForIsLetGo(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	b.exchange("/unknown/1", "/signed/1")
	b.Advance(5 * time.Second)
	b.workOnAll()
	b.Advance(time.Second)
	_, hasTimer := b.Engine.NextDeadline()
	if b.verifier.works > 0 || hasTimer || drops(b.Bench, fw.DropUnsolicited) != 2 {
		t.Errorf("%d checks, %d packets dropped; a timer is left: %v", b.verifier.works, drops(b.Bench, fw.DropUnsolicited), hasTimer)
	}
}

func TestQueuesOfChecksAreBounded(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	content := []byte(strings.Repeat("x", 8000))
	// fill returns the megabytes that a new face could queue.
	fill := func(prefix string) int {
		producer, before := b.Neighbour().Serve(prefix, 0), drops(b.Bench, fw.DropCheckLimit)
		count := 0
		for ; drops(b.Bench, fw.DropCheckLimit) == before && count < 10_000; count++ {
			b.consumer.Ask(fmt.Sprint(prefix, "/", count))
			producer.SendData(ndn.Data{Name: name(fmt.Sprint(prefix, "/", count)), Content: content})
		}
		return count * len(content) / 1e6
	}
	got := fmt.Sprint(fill("/unknown/a"), fill("/unknown/b"), fill("/signed/a"), fill("/signed/b"))
	if got != "31 0 31 0" {
		t.Errorf("the faces queued %s MB", got)
	}
	b.consumer.Expect()

	b.Advance(5 * time.Second)
	b.workOnAll()
	got = fmt.Sprint(fill("/signed/c"), fill("/signed/d"))
	if got != "31 31" {
		t.Errorf("after the queues had emptied, the faces queued %s MB", got)
	}
}

func TestCachedDataFollowsTheVerifiersTrust(t *testing.T) {
	b := newCheckBench(t, fw.Config{})
	b.exchange("/signed/1")
	b.workOnAll()
	b.consumer.Take()
	b.verifier.cached = verify.Undecided
	b.consumer.Ask("/signed/1")
	b.Advance(100 * time.Millisecond)
	b.consumer.Expect()
	b.verifier.cached = verify.Trusted
	b.Advance(5 * time.Millisecond)
	b.consumer.Expect("Data /signed/1")
	b.producer.Expect()

	b.verifier.cached = verify.Undecidable
	b.consumer.Ask("/signed/1")
	b.producer.Expect("Interest /signed/1")
	b.Advance(5 * time.Second)
	b.consumer.Expect()
	if b.Engine.Counters().CachePackets != 1 {
		t.Error("the packet was evicted without a judgement")
	}

	b.verifier.cached = verify.Untrusted
	b.consumer.Ask("/signed/1")
	b.producer.Expect("Interest /signed/1")
	if b.Engine.Counters().CachePackets != 0 {
		t.Error("the packet is still cached")
	}
}
