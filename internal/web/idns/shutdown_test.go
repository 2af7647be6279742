package idns_test

import (
	"net/http"
	"testing"

	"github.com/miekg/dns"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

// An answer shows that the responder is polling the gateways.
func TestNodesCloseAfterNamingAGateway(t *testing.T) {
	cdn := daemontest.StartCDN(t, http.NotFoundHandler())
	question := new(dns.Msg).SetQuestion(dns.Fqdn(daemontest.Host), dns.TypeA)
	for _, network := range []string{"udp", "tcp"} {
		resolver := &dns.Client{Net: network}
		daemontest.Eventually(t, "an answer over "+network, func() bool {
			reply, _, err := resolver.ExchangeContext(t.Context(), question, cdn.DNS)
			return err == nil && len(reply.Answer) > 0
		})
	}
}
