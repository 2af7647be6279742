package experiment

import (
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/ndn"
)

// relayQueue bounds the datagrams between the relay's sockets and its event loop.
const relayQueue = 8192

// live runs real daemons on loopback, in real time. Each host's address is a socket of a relay, which
// holds each packet for as long as the simulated underlay would and then passes it on.
type live struct {
	net      *simnet.Network
	began    time.Time
	sockets  map[*simnet.Host]*net.UDPConn
	senders  map[netip.AddrPort]*simnet.Host // by a daemon's own address
	arrivals chan arrival
	readers  sync.WaitGroup
}

type arrival struct {
	from  netip.AddrPort
	to    *simnet.Host
	frame []byte
}

func newLive(network *simnet.Network) *live {
	return &live{
		net: network, sockets: map[*simnet.Host]*net.UDPConn{}, senders: map[netip.AddrPort]*simnet.Host{},
		arrivals: make(chan arrival, relayQueue),
	}
}

func (l *live) host(_ string, site *simnet.Site) (*simnet.Host, error) {
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, fmt.Errorf("a live run needs a socket for each node, origin and download: %w", err)
	}
	_ = socket.SetReadBuffer(4 << 20) // only a matter of loss
	host := l.net.AddHost("udp://"+socket.LocalAddr().String(), site)
	l.sockets[host] = socket
	l.readers.Go(func() {
		for buffer := make([]byte, ndn.MaxPacketSize); ; {
			size, from, err := socket.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			select {
			case l.arrivals <- arrival{from, host, slices.Clone(buffer[:size])}:
			default:
			}
		}
	})
	return host, nil
}

func (l *live) run(duration time.Duration, done func() bool) {
	if l.began.IsZero() {
		l.began = time.Now()
	}
	timer := time.NewTimer(0)
	for end := l.net.Now() + duration; l.net.Now() < end && !done(); {
		next, ok := l.net.Next()
		if !ok {
			next = end
		}
		a := l.await(timer, min(next, end)-time.Since(l.began))
		l.net.RunUntil(time.Since(l.began)-l.net.Now(), done)
		if sender := l.senders[a.from]; sender != nil {
			sender.Send(a.to, a.frame)
		}
	}
}

// await returns the next arrival, or nothing by the end of the wait at the latest. Go's timers are up
// to a millisecond late, which would add up over a path, so the end of a wait is spent in short naps.
func (l *live) await(timer *time.Timer, wait time.Duration) (a arrival) {
	const timerError, nap = 1200 * time.Microsecond, 50 * time.Microsecond
	if wait > timerError {
		timer.Reset(wait - timerError)
		select {
		case a = <-l.arrivals:
		case <-timer.C:
		}
		return a
	}
	runtime.Gosched()
	select {
	case a = <-l.arrivals:
	default:
		if wait > nap {
			_, _ = unix.Select(0, nil, nil, nil, new(unix.NsecToTimeval(int64(nap))))
		}
	}
	return a
}

func (l *live) close() {
	for _, socket := range l.sockets {
		_ = socket.Close() // nothing is buffered
	}
	l.readers.Wait()
}

type liveForwarder struct {
	*live
	host    *simnet.Host
	options core.Options
	config  *config.Config
	daemon  *daemon.Daemon
}

func (l *live) forwarder(host *simnet.Host, options core.Options, routes []simnet.Route) forwarder {
	settings := &config.Config{
		Name: options.Name, Directory: options.Directory, Key: options.Key, Strategies: options.Strategies,
		Cache:  config.Cache{Size: yamlfile.Size(options.Cache.Bytes), Packets: options.Cache.Packets, Policy: options.Policy},
		Listen: []string{"udp://127.0.0.1:0"}, Admin: "off", Relayed: true,
	}
	for _, route := range routes {
		settings.Routes = append(settings.Routes, config.Route{Prefix: route.Prefix, Face: route.Via, Cost: route.Cost})
	}
	return &liveForwarder{live: l, host: host, options: options, config: settings}
}

func (f *liveForwarder) Start() (err error) {
	if f.daemon, err = daemon.Start(f.config, f.options.Plugins, f.options.Log); err != nil {
		return err
	}
	own, _ := config.Address(f.daemon.Channels()[0]).Endpoint()
	f.senders[own] = f.host
	f.host.Deliver = func(from *simnet.Host, frame []byte) {
		_, _ = f.sockets[from].WriteToUDPAddrPort(frame, own) // a datagram may be lost
	}
	return nil
}

func (f *liveForwarder) Stop() {
	if f.daemon != nil {
		f.daemon.Close()
	}
	f.daemon, f.host.Deliver = nil, nil
}

func (f *liveForwarder) Inspect(look func(*core.Node)) {
	if f.daemon != nil {
		f.daemon.Inspect(look)
	}
}
