package emulator

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// DefaultQueue is the length of the bottleneck's queue if a Path gives none.
const DefaultQueue = 30 * time.Millisecond

const (
	minMbps = 0.001
	maxMbps = 100_000
)

// Path is how a link treats packets. It is the same in each direction.
type Path struct {
	// RTT is the round-trip delay, without the time to send a packet or to wait in the queue.
	RTT time.Duration
	// Mbps is the rate of the bottleneck, in Mbit/s of IP packets.
	Mbps float64
	// Loss is the share of packets that are lost at random before the bottleneck, from 0 to 1.
	Loss float64
	// Queue is the longest wait at the bottleneck; a packet that would wait longer is dropped.
	// 0 means DefaultQueue.
	Queue time.Duration
}

// Check reports the first value that is out of range.
func (p Path) Check() error {
	// The ranges are written so that NaN is outside them.
	rateValid := p.Mbps >= minMbps && p.Mbps <= maxMbps
	lossValid := p.Loss >= 0 && p.Loss <= 1
	switch {
	case p.RTT < 0:
		return errors.New("rtt must not be negative")
	case !rateValid:
		return fmt.Errorf("rate must be from %v to %v Mbit/s", minMbps, maxMbps)
	case !lossValid:
		return errors.New("loss must be from 0% to 100%")
	case p.Queue < 0:
		return errors.New("queue must not be negative")
	}
	return nil
}

func (p Path) longestWait() time.Duration { return cmp.Or(p.Queue, DefaultQueue) }

// String returns the form that ParsePath reads, without the values that are defaults.
func (p Path) String() string {
	text := fmt.Sprintf("rtt=%v,rate=%g", p.RTT, p.Mbps)
	if p.Loss != 0 {
		text += fmt.Sprintf(",loss=%.6g%%", p.Loss*100)
	}
	if p.longestWait() != DefaultQueue {
		text += fmt.Sprintf(",queue=%v", p.Queue)
	}
	return text
}

// ParsePath reads a path such as "rtt=60ms,rate=100,loss=0.5%,queue=30ms". The rate is in Mbit/s, and
// is the only value that must be given.
func ParsePath(text string) (Path, error) {
	var p Path
	for field := range strings.SplitSeq(text, ",") {
		key, value, _ := strings.Cut(strings.TrimSpace(field), "=")
		if err := p.set(key, value); err != nil {
			return Path{}, err
		}
	}
	return p, p.Check()
}

func (p *Path) set(key, value string) (err error) {
	switch key {
	case "rtt":
		p.RTT, err = time.ParseDuration(value)
		if err != nil {
			return fmt.Errorf("rtt %q is not a time such as 60ms", value)
		}
	case "rate":
		p.Mbps, err = strconv.ParseFloat(value, 64)
		if err != nil {
			return fmt.Errorf("rate %q is not a number of Mbit/s such as 100", value)
		}
	case "loss":
		// A bare number could be a share or a percentage, so only 0 may go without the sign.
		number, hasSign := strings.CutSuffix(value, "%")
		percent, err := strconv.ParseFloat(number, 64)
		if err != nil || !hasSign && percent != 0 {
			return fmt.Errorf("loss %q is not a percentage such as 0.5%%", value)
		}
		p.Loss = percent / 100
	case "queue":
		p.Queue, err = time.ParseDuration(value)
		if err != nil || p.Queue == 0 {
			return fmt.Errorf("queue %q is not a time above 0 such as 30ms", value)
		}
	default:
		return fmt.Errorf("%q is not one of rtt, rate, loss and queue", key)
	}
	return nil
}
