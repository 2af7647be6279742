package window

import (
	"fmt"
	"testing"
	"time"
)

func TestOneDownloadFillsThePath(t *testing.T) {
	for name, c := range map[string]struct {
		path               path
		segments           uint64
		least, mostRepeats float64
	}{
		"clean":             {path{rtt: 60 * ms, mbit: 100, queue: 30 * ms}, 10000, 0.9, 0.02},
		"lossy":             {path{rtt: 60 * ms, mbit: 100, queue: 30 * ms, loss: 0.03}, 10000, 0.8, 0.06},
		"long and lossy":    {path{rtt: 150 * ms, mbit: 50, queue: 30 * ms, loss: 0.1}, 10000, 0.65, 0.16},
		"fast":              {path{rtt: 20 * ms, mbit: 1000, queue: 5 * ms}, 50000, 0.85, 0.03},
		"slow":              {path{rtt: 40 * ms, mbit: 2, queue: 200 * ms}, 500, 0.9, 0.03},
		"on the same host":  {path{rtt: 50 * time.Microsecond, mbit: 10000, queue: 10 * ms}, 50000, 0.9, 0},
		"a stream":          {path{rtt: 60 * ms, mbit: 100, stream: true}, 10000, 0.9, 0},
		"a stream, stalled": {path{rtt: 150 * ms, mbit: 50, stream: true, loss: 0.1}, 10000, 0.85, 0.005},
	} {
		p := c.path
		job := startJob(p.newFetcher(), "", c.segments)
		share := p.finish(job)
		repeats := float64(job.Repeats) / float64(c.segments)
		t.Logf("%s: %.2f of the link, %.3f repeated, longest wait %v", name, share, repeats, p.longestWait)
		if share < c.least || repeats > c.mostRepeats || p.received[job] != int(c.segments) {
			t.Errorf("%s: want at least %.2f and at most %.3f", name, c.least, c.mostRepeats)
		}
	}
}

func TestANewDownloadStartsFromWhatIsKnown(t *testing.T) {
	p := path{rtt: 100 * ms, mbit: 100, queue: 50 * ms}
	f := p.newFetcher()
	cold := p.finish(startJob(f, "first", 2000))
	for i := range 50 { // Small downloads in between must not lower the rate.
		p.runFor(time.Second)
		p.finish(startJob(f, fmt.Sprint(i), 2))
	}
	warm := p.finish(startJob(f, "second", 2000))
	if warm < 0.85 || warm < 1.2*cold {
		t.Errorf("the first download got %.2f of the link and the second %.2f", cold, warm)
	}
}

func TestAHundredDownloadsShareOneBudget(t *testing.T) {
	p := path{rtt: 60 * ms, mbit: 100, queue: 30 * ms}
	f := p.newFetcher()
	var jobs []*Job[string]
	for i := range 100 {
		jobs = append(jobs, startJob(f, fmt.Sprint(i), 100))
	}
	p.runFor(3 * time.Second)
	if first, last := p.received[jobs[0]], p.received[jobs[99]]; first == 0 || max(first-last, last-first) > 3 {
		t.Errorf("the first job has %d segments and the last %d", first, last)
	}
	share, repeats := p.finish(jobs...), 0
	for _, job := range jobs {
		repeats += job.Repeats
	}
	if share < 0.9 || repeats > 200 {
		t.Errorf("%.2f of the link, %d of 10,000 repeated", share, repeats)
	}
}

func TestJobsOfOneGroupRunInOrder(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 100, stream: true}
	f := p.newFetcher()
	second := &Job[string]{Group: "film", Order: 1, End: 500, Size: segment}
	f.Add(second)
	first := startJob(f, "film", 500)
	p.finish(first)
	if p.received[second] > 0 {
		t.Errorf("the second job got %d segments before the first was done", p.received[second])
	}
	f.Remove(first)
	f.Remove(second)
	if f.InFlight() != 0 || f.Groups() != 0 {
		t.Errorf("%d bytes are in flight without a job", f.InFlight())
	}
}

// Behind a short queue the flow that started first keeps the larger share, but the other is not starved.
func TestTwoWindowsShareABottleneck(t *testing.T) {
	const least = 0.2
	for _, headStart := range []time.Duration{50 * ms, 3 * time.Second} {
		p := path{rtt: 60 * ms, mbit: 100, queue: 30 * ms}
		early := startJob(p.newFetcher(), "", 1e6)
		p.runFor(headStart)
		late, before := startJob(p.newFetcher(), "", 1e6), p.received[early]
		p.runFor(15 * time.Second)
		share := float64(p.received[late]) / float64(p.received[late]+p.received[early]-before)
		t.Logf("%v later: %.2f", headStart, share)
		if share < least || share > 1-least {
			t.Errorf("the one that started %v later got %.2f", headStart, share)
		}
	}
}

func TestTheWindowFollowsAChangeOfThePath(t *testing.T) {
	for name, change := range map[string]func(*path){
		"ten times the rate":  func(p *path) { p.mbit *= 10 },
		"a tenth of the rate": func(p *path) { p.mbit /= 10 },
		"ten times the delay": func(p *path) { p.rtt *= 10 },
		"an outage":           func(p *path) { p.downUntil = p.now + 2*time.Second },
	} {
		p := path{rtt: 20 * ms, mbit: 50, queue: 20 * ms}
		job := startJob(p.newFetcher(), "", 1e7)
		p.runFor(2 * time.Second)
		change(&p)
		p.runFor(6 * time.Second)
		received, repeats := p.received[job], job.Repeats
		p.runFor(4 * time.Second)
		received, repeats = p.received[job]-received, job.Repeats-repeats
		share := float64(received) * segment * 8 / 4 / (p.mbit * 1e6)
		if share < 0.85 || repeats > received/10 {
			t.Errorf("after %s: %.2f of the link, %d repeats for %d segments", name, share, repeats, received)
		}
	}
}

func TestSilenceCostsOneProbeEachTimeout(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 100, stream: true}
	job := startJob(p.newFetcher(), "", 5000)
	p.runFor(time.Second)
	p.lastArrival = p.now + 3*time.Second // The link stalls, and then delivers everything.
	p.finish(job)
	if job.Repeats == 0 || job.Repeats > 5 {
		t.Errorf("%d requests were sent again", job.Repeats)
	}
}

func TestALostTailIsAskedForAgainTogether(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 100, queue: 20 * ms}
	f := p.newFetcher()
	p.finish(startJob(f, "warm", 1000))
	p.downUntil = p.now + 50*ms
	began := p.now
	p.finish(startJob(f, "tail", 30))
	if took := p.now - began; took > 3*testTimeouts.Least {
		t.Errorf("it took %v", took)
	}
}

func TestMarksShortenALosslessQueue(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 20, stream: true}
	f := p.newFetcher()
	f.Guess, f.Lossless = false, true
	startJob(f, "", 1e6)
	p.runFor(5 * time.Second)
	p.longestWait = 0
	p.runFor(5 * time.Second)
	if p.longestWait < 20*ms || p.longestWait > 240*ms {
		t.Errorf("the longest wait is %v; without marks it would be %v", p.longestWait, losslessQueueTime)
	}
}

func TestAStalledDownloadDoesNotKeepTheWindow(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 100, stream: true}
	f := p.newFetcher()
	f.Guess, f.Lossless = false, true
	p.finish(startJob(f, "warm", 1000))
	startJob(f, "stalled", 1e6)
	p.runFor(100 * ms)
	if share := p.finish(startJob(f, "other", 2000)); share < 0.8 {
		t.Errorf("the other download got %.2f of the link", share)
	}
}

func TestAnAnswerFromThisHostEndsASilence(t *testing.T) {
	f := NewFetcher[string](testConfig, testTimeouts)
	job := startJob(f, "", 10)
	for _, ok := f.Next(0); ok; _, ok = f.Next(0) { //nolint:revive // These are all lost.
	}
	var now time.Duration
	for !job.Done() {
		now += ms
		for request, ok := f.Next(now); ok; request, ok = f.Next(now) {
			f.ReceivedNearby(now, job, request.Number)
		}
	}
	if now > 2*testTimeouts.First+10*ms {
		t.Errorf("it took %v", now)
	}
}

func TestALinksKnownRateSparesTheStart(t *testing.T) {
	shares := map[float64]float64{}
	for _, rate := range []float64{0, 100e6 / 8} {
		p := path{rtt: 100 * ms, mbit: 100, stream: true}
		f := p.newFetcher()
		f.Guess, f.Lossless = false, true
		f.SetLinkRate(rate)
		shares[rate] = p.finish(startJob(f, "", 1000))
	}
	if told := shares[100e6/8]; told < 0.85 || told < 1.2*shares[0] {
		t.Errorf("by the rate that it was told, it got these shares of the link: %v", shares)
	}
}

func TestRequestsThatCannotWaitLeaveNoLongDebt(t *testing.T) {
	p := path{rtt: 20 * ms, mbit: 10, queue: 50 * ms}
	f := p.newFetcher()
	p.finish(startJob(f, "", 200))
	for range 10_000 {
		f.Window.Cancel(f.Window.Send(p.now, segment))
	}
	if wait := f.Due() - p.now; wait > 2*p.rtt {
		t.Errorf("the next request has to wait for %v", wait)
	}
}

func TestALossOnALosslessLinkEndsTheFirstLimit(t *testing.T) {
	w := New(Config{Least: segment, First: 64 * segment, Most: 1 << 30})
	w.Lossless = true
	lost, answered := w.Send(0, segment), w.Send(0, segment)
	w.Lost(lost)
	w.Delivered(time.Second, answered, Reply{})
	if w.Limit() > 8*segment {
		t.Errorf("a link that carries a segment a second may have %d in flight", w.Limit()/segment)
	}
}
