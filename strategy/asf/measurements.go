package asf

import (
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/ndn"
)

const (
	initialRTO = time.Second
	minRTO     = 200 * time.Millisecond
	maxRTO     = time.Minute
)

type health uint8

const (
	working health = iota
	unmeasured
	failed
)

// measurement is what is known of one next hop for one prefix. One Interest at a time is timed.
type measurement struct {
	face                 *fw.Face
	health               health
	sampled              bool
	srtt, variation, rto time.Duration
	timeouts             int
	timed                ndn.Name
	timer                *fw.Timer
	expiry               time.Duration
}

// addSample follows RFC 6298 to the letter, as NFD does.
func (m *measurement) addSample(rtt time.Duration) {
	if !m.sampled {
		m.sampled, m.srtt, m.variation = true, rtt, rtt/2
	} else {
		m.variation += ((m.srtt - rtt).Abs() - m.variation) / 4
		m.srtt += (rtt - m.srtt) / 8
	}
	m.health, m.rto = working, min(max(m.srtt+4*m.variation, minRTO), maxRTO)
}

func (m *measurement) stopTiming(answered ndn.Name) {
	if answered.HasPrefix(m.timed) {
		m.timer.Stop()
	}
}

// namespace holds the measurements for one FIB prefix.
type namespace struct {
	prefix    ndn.Name
	faces     []*measurement
	nextProbe time.Duration
	expiry    time.Duration
}

func (s *strategy) namespace(prefix ndn.Name) *namespace {
	space, now := s.latest, s.context.Now()
	if space == nil || !space.prefix.Equal(prefix) {
		space, _ = s.namespaces.Get(string(prefix))
	}
	if space == nil || space.expiry <= now {
		space = &namespace{prefix: prefix.Clone(), nextProbe: now + time.Duration(s.context.Rand().Int64N(int64(firstProbeWithin)))}
		s.namespaces.Add(string(prefix), space)
	}
	s.latest, space.expiry = space, now+s.lifetime
	return space
}

func (n *namespace) find(face *fw.Face, now time.Duration) *measurement {
	for _, m := range n.faces {
		if m.face == face && m.expiry > now {
			return m
		}
	}
	return nil
}

// measurement finds or creates a next hop's record, and renews it.
func (s *strategy) measurement(space *namespace, face *fw.Face) *measurement {
	now := s.context.Now()
	m := space.find(face, now)
	if m == nil {
		m = s.newMeasurement(face)
		space.faces = slices.DeleteFunc(space.faces, func(old *measurement) bool { return old.expiry <= now || old.face.Removed() })
		space.faces = append(space.faces, m)
	}
	m.expiry = now + s.lifetime
	return m
}

func (s *strategy) newMeasurement(face *fw.Face) *measurement {
	m := &measurement{face: face, health: unmeasured, rto: initialRTO}
	m.timer = s.context.NewTimer(func() {
		if m.timeouts++; m.timeouts >= s.maxTimeouts {
			m.health, m.timeouts = failed, 0
		}
	})
	return m
}
