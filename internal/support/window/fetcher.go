package window

import (
	"cmp"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/support/ring"
)

// Job is a run of numbered requests, such as the segments of a download. Its Owner is the user's.
type Job[T any] struct {
	Owner T
	// Group joins jobs that are served one after another, by Order and then as they were added. Groups take turns.
	Group string
	Order int
	// End is the first number that may not be asked for yet. The user may change it at any time.
	End uint64
	// Size is the expected size of a reply. It follows the replies.
	Size int
	// Repeats counts the requests that were sent again.
	Repeats int

	next uint64
	open map[uint64]attempt
}

// attempt is the latest request for one number.
type attempt struct {
	id       uint64
	inFlight bool // false while it waits to be sent again
	repeated bool
}

// Waits reports whether a number has been asked for and not yet received.
func (j *Job[T]) Waits(number uint64) bool {
	_, open := j.open[number]
	return open
}

// Done reports whether everything below End has been received.
func (j *Job[T]) Done() bool { return j.next >= j.End && len(j.open) == 0 }

// Request names one number of a job.
type Request[T any] struct {
	Job    *Job[T]
	Number uint64
}

// Fetcher shares one path among jobs. Its user sends what Next returns, reports each reply with
// Received, and calls Next again after a reply, after a change to a job, and at WakeAt.
type Fetcher[T any] struct {
	*Flight[Request[T]]
	// Guess makes the fetcher set Lossless by itself, for a user that cannot see the links.
	Guess bool

	groups [][]*Job[T]
	turn   int
	again  ring.Queue[Request[T]]
	// lostAt is when the path last dropped a request, or 0.
	lostAt time.Duration
	// starved is true if the last call of Next found nothing that it may send, whatever the pace.
	starved bool
}

// lossMemory is how long one lost request keeps a path from being taken for lossless.
const lossMemory = 30 * time.Second

// NewFetcher returns a fetcher without jobs.
func NewFetcher[T any](config Config, timeouts Timeouts) *Fetcher[T] {
	return &Fetcher[T]{Flight: NewFlight[Request[T]](config, timeouts, 0)}
}

// Add starts a job at number 0.
func (f *Fetcher[T]) Add(job *Job[T]) {
	job.open = map[uint64]attempt{}
	at := f.groupOf(job)
	if at < 0 {
		at = len(f.groups)
		f.groups = append(f.groups, nil)
	}
	f.groups[at] = append(f.groups[at], job)
	slices.SortStableFunc(f.groups[at], func(a, b *Job[T]) int { return cmp.Compare(a.Order, b.Order) })
}

func (f *Fetcher[T]) groupOf(job *Job[T]) int {
	return slices.IndexFunc(f.groups, func(jobs []*Job[T]) bool { return jobs[0].Group == job.Group })
}

// Remove ends a job that has been added, whether or not it is done.
func (f *Fetcher[T]) Remove(job *Job[T]) {
	for _, a := range job.open {
		if a.inFlight {
			f.Cancel(a.id)
		}
	}
	clear(job.open)
	at := f.groupOf(job)
	f.groups[at] = slices.DeleteFunc(f.groups[at], func(other *Job[T]) bool { return other == job })
	if len(f.groups[at]) == 0 {
		f.groups = slices.Delete(f.groups, at, at+1)
	}
}

// Groups returns the number of groups that have a job.
func (f *Fetcher[T]) Groups() int { return len(f.groups) }

// ReceivedNearby is Received for a reply that has not crossed the path.
func (f *Fetcher[T]) ReceivedNearby(now time.Duration, job *Job[T], number uint64) {
	if a := job.open[number]; a.inFlight {
		f.Bypassed(now, a.id)
	}
	delete(job.open, number)
}

// RepeatAll asks again for everything in flight, for a user that knows it to be lost.
func (f *Fetcher[T]) RepeatAll() {
	for request, ok := f.CancelOldest(); ok; request, ok = f.CancelOldest() {
		f.repeatLater(request)
	}
}

func (f *Fetcher[T]) repeatLater(request Request[T]) {
	request.Job.open[request.Number] = attempt{repeated: true}
	f.again.Push(request)
}

// Next returns a request to send now, which from then on counts as sent.
func (f *Fetcher[T]) Next(now time.Duration) (request Request[T], ok bool) {
	for {
		lost, probe, found := f.TakeLost(now)
		if !found {
			break
		}
		if probe {
			f.send(now, lost, true)
			return lost, true
		}
		f.lostAt = now
		f.Lossless = f.Lossless && !f.Guess
		f.repeatLater(lost)
	}
	f.starved = false
	if now < f.due {
		return request, false
	}
	full := f.Due() == Never
	for f.again.Len() > 0 && !full {
		request = f.again.Pop()
		if request.Job.Waits(request.Number) {
			f.send(now, request, true)
			return request, true
		}
	}
	job := f.nextJob(full)
	if job == nil {
		f.starved = true
		if !full {
			f.Idle()
		}
		return request, false
	}
	request = Request[T]{job, job.next}
	job.next++
	f.send(now, request, false)
	return request, true
}

// nextJob returns the first job with something to ask for, in the group whose turn it is, or nil.
// A group below its equal share may go beyond a full window, or one whose source has stalled could
// keep the window to itself.
func (f *Fetcher[T]) nextJob(full bool) *Job[T] {
	if full && len(f.groups) < 2 {
		return nil
	}
	for range f.groups {
		f.turn = (f.turn + 1) % len(f.groups)
		jobs := f.groups[f.turn]
		at := slices.IndexFunc(jobs, func(job *Job[T]) bool { return job.next < job.End })
		if at >= 0 && (!full || awaitedBytes(jobs)+jobs[at].Size <= f.Limit()/len(f.groups)) {
			return jobs[at]
		}
	}
	return nil
}

func awaitedBytes[T any](jobs []*Job[T]) (bytes int) {
	for _, job := range jobs {
		bytes += len(job.open) * job.Size
	}
	return bytes
}

func (f *Fetcher[T]) send(now time.Duration, request Request[T], repeated bool) {
	job := request.Job
	job.open[request.Number] = attempt{id: f.Send(now, job.Size, request), inFlight: true, repeated: repeated}
	if repeated {
		job.Repeats++
	}
}

// Received takes the reply for a number. It returns false if that was not awaited.
func (f *Fetcher[T]) Received(now time.Duration, job *Job[T], number uint64, reply Reply) bool {
	a, open := job.open[number]
	if !open {
		return false
	}
	delete(job.open, number)
	job.Size = max(job.Size-job.Size/4, reply.Size)
	if !a.inFlight {
		return true
	}
	reply.Untimed = reply.Untimed || a.repeated
	previousRTT := f.lastRTT
	f.Delivered(now, a.id, reply)
	// A queue lengthens the RTT little by little. A jump, without a loss, shows that a link has sent
	// a packet again by itself, or that the replies now come from further away.
	held := previousRTT > 0 && f.lastRTT-previousRTT > f.LeastRTT()/2+rttSlack
	if f.Guess && held && (f.lostAt == 0 || now-f.lostAt > lossMemory) {
		f.Lossless = true
	}
	return true
}

// WakeAt returns when Next may have something even if no reply arrives, or Never. It is valid once
// Next has returned false.
func (f *Fetcher[T]) WakeAt() time.Duration {
	if f.starved {
		return f.Deadline()
	}
	return min(f.due, f.Deadline())
}
