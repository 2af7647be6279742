package links

import (
	"context"
	"fmt"
	"io"
	"math"
	"net/netip"
	"time"
)

// shareTime is how long both flows are watched, unless half the limit is less.
const shareTime = 4 * time.Second

// progress is how many bytes of each flow had arrived at one moment.
type progress struct {
	at             time.Time
	download, flow int64
}

// measureShare runs a cold download beside a plain TCP flow, and returns the download's part of the
// bytes that the two deliver once both are up to speed.
func measureShare(ctx context.Context, t *trial) (Figure, error) {
	get, err := startWarmSite(ctx, t, (*site).getCold)
	if err != nil {
		return Figure{}, err
	}
	flow, err := startPlainFlow(ctx, t)
	if err != nil {
		return Figure{}, err
	}
	allowed := t.rampTime() + t.Limit
	ctx, stop := context.WithTimeout(ctx, allowed)
	defer stop()
	// The object is too large to arrive in that time, so both flows run throughout.
	size := smallSize + int64(t.path.Mbps*1e6/8*allowed.Seconds())
	download := &receiver{object: t.objects.fresh(size)}
	observe := func() progress {
		return progress{at: time.Now(), download: download.received.Load(), flow: flow.received.Load()}
	}

	// A gateway hands over a body in large chunks. So the period begins and ends as a piece arrives,
	// and not at fixed times that could fall anywhere within a chunk.
	began := observe()
	var first, last progress
	download.onWrite = func() {
		now := observe()
		switch {
		case first.at.IsZero() && now.at.Sub(began.at) >= t.rampTime():
			first = now
		case !first.at.IsZero() && last.at.IsZero() && now.at.Sub(first.at) >= min(shareTime, t.Limit/2):
			last = now
			stop()
		}
	}
	result, err := timeTransfer(ctx, get, download)
	if !last.at.IsZero() {
		return shareBetween(first, last), download.checkContent()
	}
	if err != nil {
		return Figure{}, err
	}
	if result.bytes == 0 {
		return Figure{}, fmt.Errorf("nothing of the download arrived in %v", allowed)
	}
	// Too few pieces came to mark out the period, so the whole time counts.
	figure := shareBetween(began, observe())
	figure.CutOff = true
	return figure, nil
}

func shareBetween(first, last progress) Figure {
	elapsed := last.at.Sub(first.at)
	download := mbps(last.download-first.download, elapsed)
	flow := mbps(last.flow-first.flow, elapsed)
	return Figure{
		Value:   100 * download / (download + flow),
		Details: map[string]float64{detailDownload: download, detailFlow: flow},
	}
}

// startPlainFlow sends from the far end to the near one over a TCP connection of its own, until the
// trial ends. If the flow stops sooner, the trial fails.
func startPlainFlow(ctx context.Context, t *trial) (*receiver, error) {
	listener, err := t.far.host.Listen("tcp", netip.AddrPortFrom(t.far.host.Addr, 0).String())
	if err != nil {
		return nil, err
	}
	t.onClose(func() { _ = listener.Close() })
	flow := &receiver{object: t.objects.fresh(math.MaxInt64)}
	fail := func(err error) { t.abort(fmt.Errorf("the plain TCP flow stopped: %w", err)) }
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			fail(err)
			return
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		_, err = io.Copy(conn, flow.reader())
		fail(err)
	}()

	dialing, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	conn, err := t.near.host.DialContext(dialing, "tcp", listener.Addr().String())
	if err != nil {
		return nil, err
	}
	t.onClose(func() { _ = conn.Close() })
	go func() {
		_, err := io.CopyN(flow, conn, flow.size)
		fail(err)
	}()
	return flow, nil
}
