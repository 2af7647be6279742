package faults

import (
	"fmt"
	"time"

	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxSegments = 100
	maxLifetime = 8 * time.Second
	// calmSpan is the time within which the second round's applications start.
	calmSpan = time.Second
)

// kind is a kind of application.
type kind string

const (
	download kind = "file"
	command  kind = "command"
	missing  kind = "missing"
	longPoll kind = "poll"
	live     kind = "live"
	news     kind = "news"
	pages    kind = "pages"
)

// refusal is how a producer says that it has nothing.
type refusal string

const (
	bySilence         refusal = "silence"
	byNetworkNack     refusal = "a network Nack"
	byApplicationNack refusal = "an application Nack"
)

// topic is a prefix of two components, and how the producers answer under it.
type topic struct {
	kind      kind
	prefix    ndn.Name
	freshness time.Duration
	refusal   refusal
	// hint, if set, is the only way to the producer.
	hint ndn.Name
	// readyAt is when a long poll's answer, or a live stream's first segment, comes to exist.
	readyAt time.Duration
	// period is the time between a stream's segments or the versions of news, or that a command takes.
	period time.Duration
	// signed says that commands are signed, and that a replay is refused.
	signed bool
	// freshOnly makes all readers of a file set MustBeFresh.
	freshOnly bool

	topicAccount
}

// reach is what a consumer's node must be able to reach, once the storm is over, for it to be promised answers.
type reach int

const (
	// originOrDetour is any origin, directly or through one neighbour.
	originOrDetour reach = iota
	// anyOrigin is what best-route needs if the consumer retransmits.
	anyOrigin
	// everyOrigin is for a consumer whose retransmissions have new names, so that no node can recognise them.
	everyOrigin
)

// plan is what one consumer does. Request i is due at start + i*pace, if the window has room.
type plan struct {
	topic *topic
	node  *simnet.Forwarder
	// name gives each request's name, without a command's digest.
	name          func(i int) ndn.Name
	count, window int
	start, pace   time.Duration
	// interval is the time between the transmissions of one request.
	interval, lifetime       time.Duration
	mustBeFresh, canBePrefix bool
	// leaveAt, if not zero, is when the consumer goes, whatever it still waits for.
	leaveAt time.Duration
	// asksEarly makes it take a producer's refusal for "not yet", and ask again.
	asksEarly bool
	// signsAgain gives each transmission of a command a new signature, and so a new name.
	signsAgain bool
	// mayBeSlow says that its waits depend on when it retransmits, so they cannot be compared with best-route's.
	mayBeSlow bool
	needs     reach
}

// planStormRound plans applications throughout the storm, and then one download at each node.
func (t *trial) planStormRound() []plan {
	var plans []plan
	for range t.dice.between(4, 12) {
		plans = append(plans, t.planDownload(pick(t.dice, t.nodes...), t.Now()+t.dice.within(stormTime)))
	}
	for range t.dice.between(4, 10) {
		plans = append(plans, t.planApplication(t.Now()+t.dice.within(stormTime))...)
	}
	if t.dice.oneIn(10) {
		plans = append(plans, t.planPoll(t.Now(), 30*time.Second, maxLifetime)...)
	}
	for _, node := range t.nodes {
		plans = append(plans, t.planDownload(node, t.Now()+stormTime))
	}
	return plans
}

// planCalmRound plans one download at each node, and a few other applications.
func (t *trial) planCalmRound() []plan {
	var plans []plan
	for _, node := range t.nodes {
		plans = append(plans, t.planDownload(node, t.Now()+t.dice.within(calmSpan)))
	}
	for range t.dice.between(3, 6) {
		plans = append(plans, t.planApplication(t.Now()+t.dice.within(calmSpan))...)
	}
	return plans
}

// planApplication plans the consumers of one new topic.
func (t *trial) planApplication(start time.Duration) []plan {
	planners := []func(time.Duration) []plan{t.planCommands, t.planMissing, t.planShortPoll, t.planLive, t.planNews, t.planHinted}
	if t.local != nil {
		planners = append(planners, t.planPages)
	}
	return pick(t.dice, planners...)(start)
}

func (t *trial) addTopic(k kind, uri string) *topic {
	added := &topic{kind: k, prefix: ndn.MustParseName(uri), refusal: bySilence, freshness: time.Hour}
	t.topics[string(added.prefix)] = added
	return added
}

func (t *trial) newTopic(k kind) *topic {
	return t.addTopic(k, fmt.Sprintf("%s/%s%d", appPrefix, k, len(t.topics)))
}

// topicOf returns nil for a name that is not an application's.
func (t *trial) topicOf(name ndn.Name) *topic {
	_, rest := name.Cut()
	_, rest = rest.Cut()
	return t.topics[string(name[:len(name)-len(rest)])]
}

// basicPlan asks once for the topic's own name at a random node, and retransmits as ndnget does.
func (t *trial) basicPlan(about *topic, start time.Duration) plan {
	return plan{
		topic: about, node: pick(t.dice, t.nodes...), name: func(int) ndn.Name { return about.prefix },
		count: 1, window: 1, start: start, interval: time.Second, lifetime: ndn.DefaultLifetime, needs: originOrDetour,
	}
}

func segmentNames(about *topic) func(int) ndn.Name {
	versioned := about.prefix.Append(ndn.NumberComponent(ndn.TypeVersion, 1))
	return func(i int) ndn.Name { return versioned.Append(ndn.NumberComponent(ndn.TypeSegment, uint64(i))) }
}

func numberedNames(prefix ndn.Name) func(int) ndn.Name {
	return func(i int) ndn.Name { return prefix.Append(ndn.Generic(fmt.Sprint(i))) }
}

// planDownload reads the start of one of a few popular files.
func (t *trial) planDownload(node *simnet.Forwarder, start time.Duration) plan {
	uri := fmt.Sprintf("%s/video%d", appPrefix, int(t.dice.ExpFloat64()*2))
	file := t.topicOf(ndn.MustParseName(uri))
	if file == nil {
		file = t.addTopic(download, uri)
		file.freshness = pick(t.dice, time.Second, time.Hour)
		file.freshOnly = t.dice.oneIn(3)
	}
	p := t.planReader(file, start)
	p.node = node
	return p
}

func (t *trial) planReader(file *topic, start time.Duration) plan {
	p := t.basicPlan(file, start)
	p.name = segmentNames(file)
	p.count = t.dice.between(1, maxSegments)
	p.window = t.dice.between(1, 16)
	p.pace = t.dice.within(20 * time.Millisecond)
	p.mustBeFresh = file.freshOnly || t.dice.oneIn(5)
	if t.dice.oneIn(6) {
		p.leaveAt = start + t.dice.within(time.Second)
	}
	return p
}

// planHinted downloads a file whose producer is found only by a forwarding hint.
func (t *trial) planHinted(start time.Duration) []plan {
	file := t.newTopic(download)
	file.hint = ndn.MustParseName(pick(t.dice, appPrefix, depotPrefix) + "/shelf")
	p := t.planReader(file, start)
	p.count = t.dice.between(1, 20)
	return []plan{p}
}

// planCommands sends a few commands in turn. Nodes do not repeat them, so only the consumer mends a loss.
func (t *trial) planCommands(start time.Duration) []plan {
	door := t.newTopic(command)
	door.signed = t.dice.oneIn(2)
	door.period = pick(t.dice, 0, 300*time.Millisecond, time.Second)
	door.freshness = 0
	p := t.basicPlan(door, start)
	p.count = t.dice.between(1, 4)
	p.interval = 2 * time.Second
	p.mustBeFresh = t.dice.oneIn(2)
	p.needs = anyOrigin
	if t.dice.oneIn(3) {
		// Some protocols number their commands as segments, which must not set off a prefetch.
		p.name = segmentNames(door)
	}
	if door.signed && t.dice.oneIn(2) {
		p.signsAgain = true
		p.needs = everyOrigin
	}
	return []plan{p}
}

// planMissing asks up to three times for a name that does not exist, and leaves.
func (t *trial) planMissing(start time.Duration) []plan {
	absent := t.newTopic(missing)
	absent.refusal = pick(t.dice, bySilence, bySilence, bySilence, byNetworkNack, byApplicationNack)
	p := t.basicPlan(absent, start)
	if absent.refusal == bySilence {
		p.lifetime = pick(t.dice, 500*time.Millisecond, time.Second, ndn.DefaultLifetime)
		p.leaveAt = start + time.Millisecond + p.interval*time.Duration(t.dice.IntN(3))
	}
	return []plan{p}
}

func (t *trial) planShortPoll(start time.Duration) []plan {
	wait := t.dice.within(6 * time.Second)
	return t.planPoll(start, wait, pick(t.dice, time.Second, 2*time.Second, ndn.DefaultLifetime))
}

// planPoll has one or two consumers renew an Interest, well within its lifetime, until there is an answer.
func (t *trial) planPoll(start, wait, lifetime time.Duration) []plan {
	feed := t.newTopic(longPoll)
	feed.readyAt = start + wait
	mustBeFresh := t.dice.oneIn(2)
	var plans []plan
	for range t.dice.between(1, 2) {
		p := t.basicPlan(feed, start+t.dice.within(time.Second))
		p.lifetime = lifetime
		p.interval = lifetime / time.Duration(t.dice.between(2, 4))
		p.mustBeFresh = mustBeFresh
		if t.dice.oneIn(5) {
			p.leaveAt = p.start + time.Millisecond + t.dice.within(wait+1)
		}
		plans = append(plans, p)
	}
	return plans
}

// planLive has one or two viewers of a stream. Either both ask for each segment just before it exists, or both
// just after. In the second case only a prefetch can draw a "not yet".
func (t *trial) planLive(start time.Duration) []plan {
	stream := t.newTopic(live)
	stream.refusal = pick(t.dice, bySilence, byNetworkNack, byApplicationNack)
	stream.period = pick(t.dice, 40*time.Millisecond, 100*time.Millisecond, 250*time.Millisecond)
	stream.readyAt = start
	early := t.dice.oneIn(3)
	if early {
		stream.readyAt += 500 * time.Millisecond
	}
	var plans []plan
	for range t.dice.between(1, 2) {
		p := t.basicPlan(stream, start+t.dice.within(300*time.Millisecond))
		p.name = segmentNames(stream)
		p.count = t.dice.between(4, 12)
		p.window = p.count
		p.pace = stream.period
		p.asksEarly = early
		p.mayBeSlow = early
		// Without MustBeFresh, any NDN cache would serve an early viewer its "not yet" for ever.
		p.mustBeFresh = t.dice.oneIn(3) || early && stream.refusal == byApplicationNack
		plans = append(plans, p)
	}
	return plans
}

// planNews has several readers ask again and again for the latest of something that keeps changing. It is
// either replaced under one name, or found by prefix under ever new versions.
func (t *trial) planNews(start time.Duration) []plan {
	latest := t.newTopic(news)
	latest.period = 200 * time.Millisecond
	latest.freshness = pick(t.dice, 0, 50*time.Millisecond, 200*time.Millisecond, 400*time.Millisecond)
	byPrefix := t.dice.oneIn(2)
	var plans []plan
	for range t.dice.between(1, 3) {
		p := t.basicPlan(latest, start+t.dice.within(300*time.Millisecond))
		p.count = t.dice.between(10, 40)
		p.pace = 50*time.Millisecond + t.dice.within(100*time.Millisecond)
		p.mustBeFresh = true
		p.canBePrefix = byPrefix
		plans = append(plans, p)
	}
	return plans
}

// planPages asks the local application for its own pages, and some node for pages that only the origins have.
func (t *trial) planPages(start time.Duration) []plan {
	local := t.local
	local.visits++
	visit := ndn.Generic(fmt.Sprint(local.visits))

	own := t.basicPlan(local.topic, start)
	own.node = local.node
	own.name = numberedNames(local.own.Append(visit))

	far := t.basicPlan(local.topic, start)
	far.name = numberedNames(local.topic.prefix.Append(ndn.Generic("far"), visit))
	far.count = t.dice.between(2, 6)
	far.window = far.count
	far.mayBeSlow = true
	far.needs = anyOrigin
	if far.node == local.node && local.nacks {
		// Best-route passes the Nack to this node's consumers, so nothing is promised to them.
		return []plan{own}
	}
	return []plan{own, far}
}
