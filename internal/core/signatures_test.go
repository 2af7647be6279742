package core_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"testing"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/sim/simnet"
	"github.com/icdn-go/icdn/ndn"
)

func TestDataThatFailsItsOriginsKeyIsPassedOver(t *testing.T) {
	elliptical, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	factored, _ := rsa.GenerateKey(rand.Reader, 2048)
	for strategy, key := range map[string]crypto.Signer{"c-strategy": elliptical, "routed": factored, "nearest-replica": keyFor(9), "swarm": elliptical} {
		t.Run(strategy, func(t *testing.T) {
			info, _ := x509.MarshalPKIXPublicKey(key.Public())
			text := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: info})
			if strategy == "c-strategy" {
				text = base64.StdEncoding.AppendEncode(nil, daemontest.SignedData(t, key, ndn.MustParseName("/video/KEY/1/self/v=1"), info))
			}
			c := newCDN(t, 3, 2, using(strategy), func(c *cdn) {
				c.directory.Origins[0].PublicKeys = make([]directory.OriginKey, 1)
				c.must(c.directory.Origins[0].PublicKeys[0].UnmarshalText(text))
			})
			// The first origin signs and then spoils each packet; the second only signs.
			for i, origin := range c.origins {
				resending := false
				origin.Tap = func(to *simnet.Host, frame []byte) bool {
					var data ndn.Data
					if resending || data.Decode(frame) != nil {
						return true
					}
					wire := daemontest.SignedData(t, key, data.Name, data.Content)
					if c.must(data.Decode(wire)); i == 0 {
						data.Content[0]++
					}
					resending = true
					origin.Send(to, wire)
					resending = false
					return false
				}
			}
			var refused uint64
			for _, node := range c.nodes {
				c.fetch(node, "/video/a-50")
			}
			for _, node := range c.nodes {
				refused += node.Node.Status().Drops["signature"]
			}
			if refused == 0 {
				t.Error("nothing was refused")
			}
			c.origins[1].Tap = nil
			d := c.start(c.nodes[0], "/video/b-1", simnet.Download{})
			if c.Run(time.Second); d.Err == nil || d.Received > 0 {
				t.Errorf("with no good origin the download got %d segments and %v", d.Received, d.Err)
			}
		})
	}
}
