package client

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/client/nfdproto"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

const bufferSize = 256 << 10

// ErrTimeout reports that nothing arrived in time.
var ErrTimeout = errors.New("no reply")

// NackError is a refusal from the network.
type NackError struct {
	Name   ndn.Name
	Reason ndn.NackReason
}

func (e *NackError) Error() string {
	switch e.Reason {
	case ndn.NackNoRoute:
		return fmt.Sprintf("no route to %s (Nack NoRoute); check the name, and that its producer is running", e.Name)
	case ndn.NackNone:
		return fmt.Sprintf("the producer has nothing named %s (Nack)", e.Name)
	default:
		return fmt.Sprintf("the network refused %s (Nack %s)", e.Name, e.Reason)
	}
}

// Packet is a received frame. Exactly one of Interest and Data is set; a Nack has Interest.
type Packet struct {
	ndn.Frame
	Interest *ndn.Interest
	Data     *ndn.Data
}

// Conn is a connection to a forwarder. It is not safe for concurrent use. What is sent is buffered
// until the connection has to wait for input.
type Conn struct {
	ctx      context.Context
	conn     net.Conn
	unwatch  func() bool
	reader   *bufio.Reader
	out      link.Batch
	encoder  link.Encoder
	pieces   link.Reassembler
	deadline time.Time

	packet   Packet
	interest ndn.Interest
	data     ndn.Data
	scratch  []byte
}

// transports returns where to look for the forwarder, by the rules of ndn-cxx and then icdnd's own default.
func transports() (uris []string) {
	if uri := os.Getenv("NDN_CLIENT_TRANSPORT"); uri != "" {
		return []string{uri}
	}
	home, _ := os.UserHomeDir()
	for _, folder := range []string{filepath.Join(home, ".ndn"), "/usr/local/etc/ndn", "/etc/ndn"} {
		text, _ := os.ReadFile(filepath.Join(folder, "client.conf")) // it need not exist
		for line := range strings.Lines(string(text)) {
			if key, value, _ := strings.Cut(line, "="); strings.TrimSpace(key) == "transport" {
				return []string{strings.TrimSpace(value)}
			}
		}
	}
	for _, socket := range address.DefaultSockets() {
		uris = append(uris, socket.String())
	}
	return uris
}

// Dial connects to a unix://, tcp:// or udp:// address or, if that is empty, to the local forwarder.
// The connection ends with ctx.
func Dial(ctx context.Context, uri string) (*Conn, error) {
	uris := []string{uri}
	if uri == "" {
		uris = transports()
	}
	var firstErr error
	for _, uri := range uris {
		a, err := address.ParseRemote(uri, "unix", "tcp", "udp")
		if err != nil {
			return nil, fmt.Errorf("the forwarder's address: %w", err)
		}
		conn, err := (&net.Dialer{Timeout: 4 * time.Second}).DialContext(ctx, a.Network(), a.Target())
		if err == nil {
			return newConn(ctx, conn), nil
		} else if firstErr == nil {
			firstErr = err
		}
	}
	return nil, fmt.Errorf("no forwarder: %w; start one with `icdnd run`, or set NDN_CLIENT_TRANSPORT to its socket", firstErr)
}

func newConn(ctx context.Context, conn net.Conn) *Conn {
	c := &Conn{ctx: ctx, conn: conn, reader: bufio.NewReaderSize(conn, bufferSize)}
	c.unwatch = context.AfterFunc(ctx, func() { _ = conn.Close() })
	switch conn := conn.(type) {
	case *net.UDPConn:
		c.encoder.MTU = ndn.MaxPacketSize
		_ = conn.SetReadBuffer(8 << 20) // only a matter of speed, like the next
	case *net.UnixConn:
		_ = conn.SetWriteBuffer(1 << 20)
	}
	return c
}

// Close ends the connection without sending what is buffered.
func (c *Conn) Close() {
	c.unwatch()
	_ = c.conn.Close()
}

// Socket returns the underlying connection, to ask about its ends.
func (c *Conn) Socket() net.Conn { return c.conn }

// Send queues a frame.
func (c *Conn) Send(frame ndn.Frame) error {
	if !c.encoder.Encode(&c.out, &frame) {
		return fmt.Errorf("a packet of %d bytes is over NDN's limit of %d", len(frame.Payload), ndn.MaxPacketSize)
	}
	if len(c.out.Bytes) >= bufferSize/2 {
		return c.Flush()
	}
	return nil
}

// SendInterest queues an Interest with a fresh nonce.
func (c *Conn) SendInterest(interest ndn.Interest) error {
	interest.Nonce = rand.Uint32()
	c.scratch = interest.Append(c.scratch[:0])
	return c.Send(ndn.Frame{Payload: c.scratch})
}

// Flush writes what is queued.
func (c *Conn) Flush() (err error) {
	defer c.out.Reset()
	if c.encoder.MTU == 0 && len(c.out.Bytes) > 0 {
		_, err = c.conn.Write(c.out.Bytes)
		return c.explain(err)
	}
	for i := 0; i < len(c.out.Ends) && err == nil; i++ {
		_, err = c.conn.Write(c.out.Frame(i))
	}
	return c.explain(err)
}

func (c *Conn) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case c.ctx.Err() != nil:
		return context.Cause(c.ctx)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return ErrTimeout
	case errors.Is(err, io.EOF):
		return errors.New("the forwarder closed the connection")
	}
	return fmt.Errorf("lost the forwarder: %w", err)
}

func (c *Conn) peek(size int, deadline time.Time) ([]byte, error) {
	if c.reader.Buffered() < size {
		if err := c.Flush(); err != nil {
			return nil, err
		}
		if !deadline.Equal(c.deadline) {
			c.deadline = deadline
			_ = c.conn.SetReadDeadline(deadline) // if it is closed, the read says so
		}
	}
	bytes, err := c.reader.Peek(size)
	return bytes, c.explain(err)
}

func (c *Conn) nextFrame(deadline time.Time) ([]byte, error) {
	for size := 2; ; size++ {
		header, err := c.peek(size, deadline)
		if err != nil {
			return nil, err
		}
		_, length, width := tlv.ReadHeader(header)
		if length > ndn.MaxPacketSize {
			return nil, errors.New("the other end does not speak NDN")
		} else if width > 0 {
			wire, err := c.peek(width+int(length), deadline)
			if err == nil {
				_, err = c.reader.Discard(len(wire))
			}
			return wire, err
		}
	}
}

// Receive returns the next well-formed packet, valid until the next call. A zero deadline is none.
func (c *Conn) Receive(deadline time.Time) (*Packet, error) {
	for p := &c.packet; ; {
		wire, err := c.nextFrame(deadline)
		if err != nil {
			return nil, err
		}
		whole := p.Decode(wire) == nil
		if whole && p.FragCount > 1 {
			whole, _ = c.pieces.Add(&p.Frame, 0)
		}
		switch p.Interest, p.Data = nil, nil; {
		case !whole:
		case ndn.IsInterest(p.Payload):
			if p.Interest = &c.interest; c.interest.Decode(p.Payload) == nil {
				return p, nil
			}
		case c.data.Decode(p.Payload) == nil:
			p.Data = &c.data
			return p, nil
		}
	}
}

// Ask sends one Interest and waits for its Data, valid until the next call. Other packets are dropped.
func (c *Conn) Ask(interest ndn.Interest) (*ndn.Data, error) {
	if err := c.SendInterest(interest); err != nil {
		return nil, err
	}
	if interest.Lifetime == 0 {
		interest.Lifetime = ndn.DefaultLifetime
	}
	for deadline := time.Now().Add(interest.Lifetime); ; {
		switch p, err := c.Receive(deadline); {
		case err != nil:
			return nil, err
		case p.Data != nil && interest.Matches(p.Data):
			return p.Data, nil
		case p.Nack && p.Interest != nil && p.Interest.Name.Equal(interest.Name):
			return nil, &NackError{interest.Name, p.NackReason}
		}
	}
}

// Command runs a management command and returns the parameters in its reply.
func (c *Conn) Command(module, verb string, parameters nfdproto.Parameters) (nfdproto.Parameters, error) {
	reply, err := c.Ask(nfdproto.Command(module, verb, parameters))
	if err != nil {
		return nil, fmt.Errorf("%s/%s: %w", module, verb, err)
	}
	response := nfdproto.DecodeResponse(reply.Content)
	if response.Code != 200 {
		return response.Body, fmt.Errorf("%s/%s: the forwarder answered %d %q", module, verb, response.Code, response.Text)
	}
	return response.Body, nil
}

// Register asks the forwarder for the Interests under a prefix.
func (c *Conn) Register(prefix ndn.Name) error {
	_, err := c.Command("rib", "register", nfdproto.Parameters{nfdproto.Name: prefix})
	return err
}
