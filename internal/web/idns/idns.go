// Package idns is iCODE's iDNS: an authoritative responder that sends each web client to a live gateway.
package idns

import (
	"context"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/miekg/dns"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

const (
	ttl           = 5
	udpSize       = 1232
	lookupTimeout = time.Second
	maxAddresses  = 8
	// A gateway's share of the clients halves at halfShareAt open connections, and is holderBonus
	// times as large if something of the site is hot there.
	halfShareAt = 16
	holderBonus = 8
)

// Responder is a dns.Handler.
type Responder struct {
	// Zone, if set, has a name <host>.<zone> for each host, to point a CNAME at.
	Zone     string
	Site     func(ctx context.Context, host string) *directory.Origin
	Gateways func() []Gateway
	Admits   func(netip.Addr) bool
}

// ServeDNS implements dns.Handler.
func (r *Responder) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	source, _ := netip.ParseAddrPort(w.RemoteAddr().String())
	if r.Admits(source.Addr()) {
		_ = w.WriteMsg(r.Answer(query, source.Addr())) // fails only if the client has gone
	}
}

// Answer returns the reply to a query.
func (r *Responder) Answer(query *dns.Msg, source netip.Addr) *dns.Msg {
	reply := new(dns.Msg).SetReply(query)
	reply.Compress = true
	client := clientOf(query, reply, source.Unmap())
	switch {
	case query.Opcode != dns.OpcodeQuery || len(query.Question) != 1:
		reply.Rcode = dns.RcodeNotImplemented
	case query.IsEdns0() != nil && query.IsEdns0().Version() != 0:
		reply.Rcode = dns.RcodeBadVers
	default:
		reply.Rcode = r.resolve(reply, query.Question[0], client)
	}
	return reply
}

// clientOf returns the subnet that a resolver asks for (RFC 7871), and notes that in the reply. Without
// one, the client is the query's source.
func clientOf(query, reply *dns.Msg, source netip.Addr) netip.Addr {
	if query.IsEdns0() == nil {
		return source
	}
	own := reply.SetEdns0(udpSize, false).IsEdns0()
	for _, option := range query.IsEdns0().Option {
		if subnet, ok := option.(*dns.EDNS0_SUBNET); ok {
			echo := *subnet
			echo.SourceScope, own.Option = subnet.SourceNetmask, []dns.EDNS0{&echo}
			if ip, ok := netip.AddrFromSlice(subnet.Address); ok && subnet.SourceNetmask > 0 {
				return ip.Unmap()
			}
		}
	}
	return source
}

func (r *Responder) resolve(reply *dns.Msg, q dns.Question, client netip.Addr) (rcode int) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	name := strings.TrimSuffix(strings.ToLower(q.Name), ".")
	host, inZone := strings.CutSuffix(name, "."+r.Zone)
	site, apex := r.Site(ctx, name), name
	if inZone = r.Zone != "" && (inZone || name == r.Zone); inZone {
		if apex = r.Zone; site == nil {
			site = r.Site(ctx, host)
		}
	}
	if site == nil && !inZone || q.Qclass != dns.ClassINET || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR {
		return dns.RcodeRefused
	}
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET, Ttl: ttl}
	if site != nil && (q.Qtype == dns.TypeA || q.Qtype == dns.TypeAAAA) {
		live := r.Gateways()
		if len(live) == 0 {
			return dns.RcodeServerFailure
		}
		for _, ip := range choose(live, site, client, q.Qtype == dns.TypeA) {
			if ip.Is4() {
				reply.Answer = append(reply.Answer, &dns.A{Hdr: header, A: ip.AsSlice()})
			} else {
				reply.Answer = append(reply.Answer, &dns.AAAA{Hdr: header, AAAA: ip.AsSlice()})
			}
		}
	}
	// There is no NXDOMAIN: a resolver would take one for example.<zone> to cover shop.example.<zone> too.
	header.Name, header.Rrtype = apex+".", dns.TypeSOA
	soa := []dns.RR{&dns.SOA{Hdr: header, Ns: header.Name, Mbox: header.Name, Serial: 1, Refresh: 3600, Retry: 600, Expire: 86400, Minttl: ttl}}
	if reply.Authoritative = true; q.Qtype == dns.TypeSOA && name == apex {
		reply.Answer = soa
	} else if len(reply.Answer) == 0 {
		reply.Ns = soa
	}
	return dns.RcodeSuccess
}

// nearness is the length of the longest of a gateway's subnets that holds the client, or -1. One that is
// nine tenths full ranks below all the others.
func nearness(g *Gateway, client netip.Addr) int {
	if 10*g.Connections >= 9*g.Most {
		return -2
	}
	longest := -1
	for _, subnet := range g.Subnets {
		if subnet.Contains(client) {
			longest = max(longest, subnet.Bits())
		}
	}
	return longest
}

// choose returns the addresses of one of the nearest gateways. It hashes, so that a client's subnet keeps
// its gateway while the weights stay much the same.
func choose(live []Gateway, site *directory.Origin, client netip.Addr, ipv4 bool) []netip.Addr {
	var ring dht.Ring[[]netip.Addr]
	nearest := math.MinInt
	for i := range live {
		g := &live[i]
		addresses, near := slices.DeleteFunc(slices.Clone(g.Addresses), func(ip netip.Addr) bool { return ip.Is4() != ipv4 }), nearness(g, client)
		if len(addresses) == 0 || near < nearest {
			continue
		} else if near > nearest {
			nearest, ring = near, dht.Ring[[]netip.Addr]{}
		}
		weight := 1 / float64(halfShareAt+max(g.Connections, 0))
		if slices.ContainsFunc(g.Hot, func(content ndn.Name) bool { return content.HasPrefix(site.Prefix) }) {
			weight *= holderBonus
		}
		ring.Add(g.Name, weight, addresses[:min(len(addresses), maxAddresses)])
	}
	return slices.Concat(ring.AppendTop(nil, xxhash.Sum64String(address.SubnetOf(client).String()+site.Host), 1)...)
}
