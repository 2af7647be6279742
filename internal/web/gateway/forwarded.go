package gateway

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/internal/web/httpcache"
)

// comesFromProxy reports whether the client's X-Forwarded headers are to be believed.
func (g *Gateway) comesFromProxy(r *http.Request) bool {
	peer, err := netip.ParseAddrPort(r.RemoteAddr)
	address := peer.Addr().Unmap()
	return err == nil && (address.IsLoopback() || g.options.Trusts(address))
}

// schemeOf returns the scheme by which the visitor came, to this node or to a proxy in front of it.
func (g *Gateway) schemeOf(r *http.Request) string {
	if claimed := httpcache.List(r.Header["X-Forwarded-Proto"]); len(claimed) > 0 && g.comesFromProxy(r) {
		for _, scheme := range []string{"http", "https"} {
			if strings.EqualFold(claimed[0], scheme) {
				return scheme
			}
		}
	}
	if r.TLS != nil {
		return "https"
	}
	return "http"
}

// declineOwnUpgrades removes an offer to change the protocol of the client's connection to the gateway, which is
// no business of the web server's. What is left of Upgrade is for a tunnel.
func declineOwnUpgrades(header http.Header) {
	if header["Upgrade"] == nil {
		return
	}
	offers := slices.DeleteFunc(httpcache.List(header["Upgrade"]), func(offer string) bool {
		protocol, _, _ := strings.Cut(strings.ToLower(offer), "/")
		return slices.Contains([]string{"h2c", "h2", "http", "tls"}, protocol)
	})
	delete(header, "Http2-Settings")
	delete(header, "Upgrade")
	if len(offers) > 0 {
		header.Set("Upgrade", strings.Join(offers, ", "))
	}
}

// forwarded returns the headers for the web server. What a client claims about the host is always dropped, since
// it is no part of the cache's key and could poison it.
func (c call) forwarded() http.Header {
	header := onward(c.Header)
	delete(header, "Forwarded")
	delete(header, "Expect")
	if !c.comesFromProxy(c.Request) {
		dropForwardingClaims(header)
	}
	delete(header, "X_forwarded_host")
	if c.rule.DropCookies {
		delete(header, "Cookie")
	}
	address, _, _ := net.SplitHostPort(c.RemoteAddr)
	header.Set("X-Forwarded-For", strings.Join(append(header["X-Forwarded-For"], address), ", "))
	header.Set("X-Forwarded-Host", c.site.Host)
	header.Set("X-Forwarded-Proto", c.scheme)
	header.Add("Via", c.via[0])
	return header
}

// dropForwardingClaims also drops the spellings with underscores, which CGI and PHP take for the same.
func dropForwardingClaims(header http.Header) {
	for name := range header {
		plain := strings.ToLower(strings.ReplaceAll(name, "_", "-"))
		if strings.HasPrefix(plain, "x-forwarded-") || plain == "x-real-ip" {
			delete(header, name)
		}
	}
}

// onward returns a request's headers for the next hop.
func onward(header http.Header) http.Header {
	next := header.Clone()
	httpcache.DropHopByHop(next)
	dropOwnHeaders(next)
	if header["Upgrade"] != nil {
		next["Connection"] = []string{"Upgrade"}
		next["Upgrade"] = header["Upgrade"]
	}
	if next["User-Agent"] == nil {
		next["User-Agent"] = []string{""} // Otherwise Go's client would add its own.
	}
	return next
}
