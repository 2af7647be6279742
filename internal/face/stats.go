package face

import "time"

// LinkStats is what a face's transport knows of its path.
type LinkStats struct {
	// Control names the congestion control: the kernel's for TCP, "paced" for UDP with link
	// reliability, "none" for other UDP, and "" where it is not known.
	Control string
	// RTT is smoothed. Rate is the bytes a second that the path has been seen to carry from here.
	RTT  time.Duration
	Rate float64
	// Sent counts the segments or frames of the present connection, and Resent those that were sent again.
	Sent, Resent uint64
}

// Stats returns the face's figures, of which those that it has no means to know are zero.
func (e *Endpoint) Stats() LinkStats {
	switch {
	case e.tcp != nil:
		return tcpStats(e.tcp.raw)
	case e.reliable != nil && e.reliable.Active():
		rtt, rate := e.reliable.Path()
		counts := e.reliable.Counts()
		return LinkStats{Control: "paced", RTT: rtt, Rate: rate, Sent: counts.Sent, Resent: counts.Resent}
	case e.Encoder.MTU != 0:
		return LinkStats{Control: "none"}
	}
	return LinkStats{}
}

// Node returns the name of the node that has proved itself on a tls:// face, or "".
func (e *Endpoint) Node() string {
	if e.nodeLink == nil {
		return ""
	}
	return e.nodeLink.node
}

// ratePeriod is long enough for the burst that follows a stall not to pass for the link's rate.
const ratePeriod = 100 * time.Millisecond

// peakRate follows the highest rate of a count of bytes. It fades by 2% with each lower sample.
type peakRate struct {
	peak  float64
	bytes uint64
	since time.Duration
}

func (r *peakRate) sample(bytes uint64, now time.Duration) {
	elapsed := now - r.since
	if elapsed < ratePeriod {
		return
	}
	r.peak = max(0.98*r.peak, float64(bytes-r.bytes)/elapsed.Seconds())
	r.bytes = bytes
	r.since = now
}

// ReceiveRate returns the most bytes a second that the face has lately received.
func (e *Endpoint) ReceiveRate() float64 {
	// What has come in the present period counts too, since it can only be more by its end.
	r := &e.received
	return max(r.peak, float64(e.BytesIn-r.bytes)/max(e.hub.engine.Now()-r.since, ratePeriod).Seconds())
}
