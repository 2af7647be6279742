// Package bench loads any NDN forwarder through its socket.
package bench

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// Names are those of contents of this many segments, so that a CDN places and prefetches as usual.
	contentSegments = 1000
	// stall is how long without a reply means that the window's Interests are lost.
	stall      = 500 * time.Millisecond
	maxSamples = 1 << 18
	sentRing   = 1 << 16
)

// Options describe the load.
type Options struct {
	// Forwarder is its Unix or TCP address; empty for the local one.
	Forwarder string
	// UDP, if set, is its UDP address, through which the consumer and the producer then send.
	UDP string
	// ProducerAt, if set, is another forwarder on which the producer registers.
	ProducerAt string
	Prefix     ndn.Name
	// Names is how many names to cycle through, all cached beforehand; 0 makes every name new.
	Names    int
	Size     int
	Window   int
	Duration time.Duration
	// Flood adds a connection that asks, as fast as it can, for names that a producer ignores.
	Flood bool
	// Configured makes the UDP consumer and producer persistent faces, as neighbours are, for the time of the run.
	Configured bool
	// PID is the forwarder's process. On Linux, 0 means the one behind the Unix socket.
	PID int
}

// Result is what was measured. The figures of CPU time are 0 if that is unknown.
type Result struct {
	Exchanges       int     `json:"exchanges"`
	PerSecond       float64 `json:"per_second"`
	GoodputMbps     float64 `json:"goodput_mbps"`
	P50MS           float64 `json:"p50_ms"`
	P99MS           float64 `json:"p99_ms"`
	P999MS          float64 `json:"p999_ms"`
	PerCPUSecond    float64 `json:"per_cpu_second"`
	CPUMicroseconds float64 `json:"cpu_us_per_exchange"`
	Nacks           int     `json:"nacks"`
	Stalls          int     `json:"stalls"`
}

// Run connects a producer and a consumer and measures.
func Run(ctx context.Context, o Options) (Result, error) {
	ctx, cancel := context.WithCancel(ctx) // closes every connection
	defer cancel()
	o.Prefix = o.Prefix.Append(ndn.Generic(fmt.Sprintf("%08x", rand.Uint32())))
	control, err := client.Dial(ctx, o.Forwarder)
	if err != nil {
		return Result{}, err
	}
	producer, err := connectProducer(ctx, control, o)
	if err != nil {
		return Result{}, err
	}
	go produce(producer, o.Size)
	conn, err := client.Dial(ctx, cmp.Or(o.UDP, o.Forwarder))
	if err != nil {
		return Result{}, err
	}
	if o.Configured {
		for _, end := range []*client.Conn{producer, conn} {
			undo, err := configure(control, end)
			if err != nil {
				return Result{}, err
			}
			defer undo()
		}
	}
	c := &consumer{Options: o, conn: conn, sentAt: make([]time.Duration, sentRing), began: time.Now()}
	if err := c.warmUp(); err != nil {
		return Result{}, err
	}
	if o.Flood {
		if err := startFlood(ctx, control, o); err != nil {
			return Result{}, err
		}
	}
	pid := cmp.Or(o.PID, peerProcess(control.Socket()))
	cpuBefore, began := cpuTime(pid), time.Now()
	if o.PID != 0 && cpuBefore < 0 {
		return Result{}, fmt.Errorf("cannot read the CPU time of process %d; that needs Linux's /proc", o.PID)
	}
	err = c.load(func() bool { return c.now > began.Sub(c.began)+o.Duration })
	return c.summarize(time.Since(began), cpuTime(pid)-cpuBefore), err
}

// configure gives a UDP connection a persistent face, and returns what destroys that.
func configure(control, conn *client.Conn) (undo func(), err error) {
	own, overUDP := conn.Socket().LocalAddr().(*net.UDPAddr)
	if !overUDP {
		return func() {}, nil
	}
	// If the face exists the command fails, and its reply names the face all the same.
	face, err := control.Command("faces", "create", nfdproto.Parameters{nfdproto.URI: address.Of("udp", own.AddrPort()).String()})
	id, named := face[nfdproto.FaceID]
	if !named {
		return nil, cmp.Or(err, errors.New("faces/create: the reply names no face"))
	}
	const persistent = uint64(0)
	_, err = control.Command("faces", "update", nfdproto.Parameters{nfdproto.FaceID: id, nfdproto.Persistency: persistent})
	return func() { _, _ = control.Command("faces", "destroy", nfdproto.Parameters{nfdproto.FaceID: id}) }, err
}

func connectProducer(ctx context.Context, control *client.Conn, o Options) (*client.Conn, error) {
	producer, err := client.Dial(ctx, cmp.Or(o.ProducerAt, o.UDP, o.Forwarder))
	if err != nil {
		return nil, err
	}
	own, overUDP := producer.Socket().LocalAddr().(*net.UDPAddr)
	if !overUDP {
		return producer, producer.Register(o.Prefix)
	}
	face, err := control.Command("faces", "create", nfdproto.Parameters{nfdproto.URI: address.Of("udp", own.AddrPort()).String()})
	if err != nil {
		return nil, err
	}
	// On demand, the forwarder drops the face and its route once it is idle. Not every forwarder can.
	_, err = control.Command("rib", "register", nfdproto.Parameters{nfdproto.Name: o.Prefix, nfdproto.FaceID: face[nfdproto.FaceID]})
	_, _ = control.Command("faces", "update", nfdproto.Parameters{nfdproto.FaceID: face[nfdproto.FaceID], nfdproto.Persistency: uint64(1)})
	return producer, err
}

// produce answers every Interest with the same bytes after the name. It computes no digest, since the
// forwarder checks none and the load would be the slower side.
func produce(conn *client.Conn, size int) {
	template := ndn.Data{Freshness: time.Hour, FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, contentSegments-1), Content: make([]byte, size)}
	dataType, body, _ := tlv.Read(template.Append(nil, ndn.Signer{}))
	nameType, _, afterName := tlv.Read(body)
	var wire []byte
	for p, err := conn.Receive(time.Time{}); err == nil; p, err = conn.Receive(time.Time{}) {
		if p.Interest != nil && !p.Nack {
			wire = tlv.AppendHeader(wire[:0], dataType, tlv.Size(nameType, len(p.Interest.Name))+len(afterName))
			wire = append(tlv.Append(wire, nameType, p.Interest.Name), afterName...)
			_ = conn.Send(ndn.Frame{Payload: wire, PitToken: p.PitToken}) // the next Receive fails too
		}
	}
}

type consumer struct {
	Options
	conn *client.Conn
	Result

	began   time.Time
	now     time.Duration
	next    uint64
	open    int
	sentAt  []time.Duration // by a name's number
	samples []time.Duration
	name    ndn.Name
}

// warmUp waits for the route and fills the cache.
func (c *consumer) warmUp() error {
	want := max(c.Names, c.Window)
	err := c.load(func() bool {
		return c.Exchanges >= want+c.Window || c.Stalls > 5 || c.Nacks > 0 && c.now > 3*time.Second
	})
	if err == nil && c.Exchanges == 0 {
		err = fmt.Errorf("no Data came back for %s (%d Nacks); check that the forwarder routes it to the producer", c.Prefix, c.Nacks)
	}
	c.Result, c.samples = Result{}, nil
	return err
}

func (c *consumer) ask() error {
	number := c.next
	if c.next++; c.Names > 0 {
		number %= uint64(c.Names)
	}
	c.name = binary.BigEndian.AppendUint64(append(append(c.name[:0], c.Prefix...), byte(ndn.TypeGeneric), 8), number/contentSegments)
	c.name = tlv.AppendNumber(tlv.AppendNumber(c.name, uint64(ndn.TypeVersion), 1), uint64(ndn.TypeSegment), number%contentSegments)
	c.sentAt[number%sentRing] = c.now
	c.open++
	return c.conn.SendInterest(ndn.Interest{Name: c.name})
}

func (c *consumer) load(done func() bool) error {
	for !done() {
		for c.open < c.Window {
			if err := c.ask(); err != nil {
				return err
			}
		}
		// The deadline moves in steps, since setting it costs more than a packet.
		p, err := c.conn.Receive(c.began.Add(c.now.Truncate(stall/4) + stall))
		c.now = time.Since(c.began)
		switch {
		case errors.Is(err, client.ErrTimeout):
			c.Stalls, c.open = c.Stalls+1, 0
		case err != nil:
			return err
		case p.Data == nil:
			c.Nacks, c.open = c.Nacks+1, c.open-1
		default:
			c.record(p.Data.Name)
		}
	}
	return nil
}

// record keeps a uniform sample of the latencies.
func (c *consumer) record(name ndn.Name) {
	c.Exchanges, c.open = c.Exchanges+1, c.open-1
	content, rest := name[min(len(c.Prefix), len(name)):].Cut()
	_, last := rest.Split()
	high, _ := content.Number(ndn.TypeGeneric)
	low, _ := last.Number(ndn.TypeSegment)
	latency := c.now - c.sentAt[(high*contentSegments+low)%sentRing]
	if len(c.samples) < maxSamples {
		c.samples = append(c.samples, latency)
	} else if at := rand.IntN(c.Exchanges); at < maxSamples {
		c.samples[at] = latency
	}
}

func (c *consumer) summarize(elapsed, cpu time.Duration) Result {
	r := c.Result
	if r.Exchanges == 0 {
		return r
	}
	slices.Sort(c.samples)
	percentile := func(share float64) float64 { return c.samples[int(share*float64(len(c.samples)))].Seconds() * 1000 }
	r.PerSecond, r.P50MS, r.P99MS, r.P999MS = float64(r.Exchanges)/elapsed.Seconds(), percentile(0.5), percentile(0.99), percentile(0.999)
	if r.GoodputMbps = r.PerSecond * float64(c.Size) * 8 / 1e6; cpu > 0 {
		r.PerCPUSecond = float64(r.Exchanges) / cpu.Seconds()
		r.CPUMicroseconds = 1e6 / r.PerCPUSecond
	}
	return r
}
