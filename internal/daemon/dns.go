package daemon

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"sync"

	"github.com/miekg/dns"

	"github.com/icdn-go/icdn/internal/face/gate"
	"github.com/icdn-go/icdn/internal/web/idns"
)

const maxDNSConnections = 1024

// gatewayState is what this node tells the DNS responders.
func (d *Daemon) gatewayState() (state idns.State) {
	c, connections := d.config(), &d.services.connections
	if c.HTTP+c.HTTPS == "" {
		return state
	}
	host, _, _ := net.SplitHostPort(cmp.Or(c.HTTP, c.HTTPS))
	state.Listener, _ = netip.ParseAddr(host) // none for a name or for every interface
	state.Serving, state.Connections, state.Most = d.Ready(), connections.Open.Load(), connections.Most
	d.hub.Do(func() { state.Hot = d.node.View.Self().Hot() })
	return state
}

func (d *Daemon) serveDNS() error {
	c, s := d.config(), d.services
	packets, err := net.ListenPacket("udp", c.DNS)
	if err != nil {
		return c.Errorf("dns", "%w", err)
	}
	streams, err := net.Listen("tcp", packets.LocalAddr().String())
	if err != nil {
		return c.Errorf("dns", "%w", errors.Join(err, packets.Close()))
	}
	responder := &idns.Responder{Zone: c.DNSZone, Site: s.node.Site, Gateways: idns.Follow(s.ctx, s.node, s.mesh), Admits: func(ip netip.Addr) bool {
		admitted := d.config().Allow.DNS.Admits(ip)
		if !admitted {
			s.dnsNotAllowed.Add(1)
		}
		return admitted
	}}
	s.dns = []*dns.Server{{PacketConn: packets, UDPSize: dns.DefaultMsgSize}, {Listener: (&gate.Gate{Most: maxDNSConnections}).Guard(streams)}}
	for _, server := range s.dns {
		started := make(chan struct{})
		server.Handler, server.NotifyStartedFunc = responder, sync.OnceFunc(func() { close(started) })
		go func() {
			defer server.NotifyStartedFunc()
			if err := server.ActivateAndServe(); err != nil {
				d.log.Error("the DNS responder has stopped", "cause", err)
			}
		}()
		<-started
	}
	return nil
}
