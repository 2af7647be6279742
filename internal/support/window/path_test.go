package window

import (
	"math/rand/v2"
	"slices"
	"time"
)

const (
	ms      = time.Millisecond
	segment = 8000
)

var (
	testConfig   = Config{Least: 4 * segment, First: 10 * segment, Most: 32 << 20, Burst: 2 * ms}
	testTimeouts = Timeouts{First: time.Second, Least: 200 * ms, Most: 2 * time.Second}
)

// path is a bottleneck in virtual time, shared by any number of fetchers.
type path struct {
	rtt  time.Duration
	mbit float64
	// queue is the longest wait at the bottleneck, beyond which a reply is dropped.
	queue time.Duration
	loss  float64
	// stream makes it a reliable link: a lost reply comes a round trip later and holds up those
	// behind it, and a queue is marked instead of dropped.
	stream bool
	// downUntil drops everything before that time.
	downUntil time.Duration

	now, busyUntil, lastArrival time.Duration
	longestWait                 time.Duration
	replies                     []pathReply
	fetchers                    []*Fetcher[string]
	received                    map[*Job[string]]int
	random                      *rand.Rand
}

type pathReply struct {
	at      time.Duration
	fetcher *Fetcher[string]
	Request[string]
	marked bool
}

func (p *path) newFetcher() *Fetcher[string] {
	if p.random == nil {
		p.random = rand.New(rand.NewPCG(1, 2))
		p.received = map[*Job[string]]int{}
	}
	f := NewFetcher[string](testConfig, testTimeouts)
	f.Guess = true
	p.fetchers = append(p.fetchers, f)
	return f
}

func (p *path) carry(f *Fetcher[string], request Request[string]) {
	wait := max(p.busyUntil-p.now, 0)
	// Without some noise, a flow whose requests are clocked by its replies would always win the last place.
	room := p.queue - time.Duration(p.random.Int64N(int64(p.queue/10+1)))
	if !p.stream && (wait > room || p.random.Float64() < p.loss) || p.now < p.downUntil || request.Job.Group == "stalled" {
		return
	}
	p.longestWait = max(p.longestWait, wait)
	p.busyUntil = p.now + wait + time.Duration(segment*8/p.mbit*float64(time.Microsecond))
	arrival := p.busyUntil + p.rtt
	for p.stream && p.random.Float64() < p.loss {
		arrival += p.rtt
	}
	p.lastArrival = max(p.lastArrival, arrival)
	p.replies = append(p.replies, pathReply{p.lastArrival, f, request, p.stream && wait > 100*ms})
}

// runUntil advances until done holds or a time is reached. Timers are a millisecond late, as real ones are.
func (p *path) runUntil(end time.Duration, done func() bool) {
	for p.now < end && !done() {
		next := end
		for _, f := range p.fetchers {
			for request, ok := f.Next(p.now); ok; request, ok = f.Next(p.now) {
				p.carry(f, request)
			}
			next = min(next, min(f.WakeAt(), end)+ms)
		}
		if len(p.replies) > 0 {
			next = min(next, p.replies[0].at)
		}
		p.now = next
		for len(p.replies) > 0 && p.replies[0].at <= p.now {
			r := p.replies[0]
			p.replies = p.replies[1:]
			if r.fetcher.Received(p.now, r.Job, r.Number, Reply{Size: segment, Marked: r.marked}) {
				p.received[r.Job]++
			}
		}
	}
}

func (p *path) runFor(duration time.Duration) {
	p.runUntil(p.now+duration, func() bool { return false })
}

func startJob(f *Fetcher[string], group string, segments uint64) *Job[string] {
	job := &Job[string]{Group: group, End: segments, Size: segment}
	f.Add(job)
	return job
}

// finish runs jobs to their end, and returns the share of the link's rate that they got together.
func (p *path) finish(jobs ...*Job[string]) (share float64) {
	began, segments := p.now, 0
	for _, job := range jobs {
		segments += int(job.End) - p.received[job]
	}
	p.runUntil(p.now+10*time.Minute, func() bool {
		return !slices.ContainsFunc(jobs, func(job *Job[string]) bool { return !job.Done() })
	})
	return float64(segments) * segment * 8 / (p.now - began).Seconds() / (p.mbit * 1e6)
}
