package client_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/ndn"
)

// publish serves three segments of a versioned name, in the version's convention, and refuses other names.
func publish(t *testing.T, uri string, versioned ndn.Name) {
	ctx, stop := context.WithCancel(t.Context())
	conn, err := client.Dial(ctx, uri)
	daemontest.Must(t, err)
	content, version := versioned.Split()
	daemontest.Must(t, conn.Register(content))

	replies := map[string]ndn.Data{ndn.DiscoveryInterest(content).Name.String(): ndn.DiscoveryReply(versioned, time.Now())}
	for i := range uint64(3) {
		name := ndn.AppendSegmentLike(versioned.Clone(), version, i)
		final := ndn.Component(ndn.AppendSegmentLike(nil, version, 2))
		replies[name.String()] = ndn.Data{Name: name, Content: fmt.Append(nil, "part ", i, ";"), FinalBlockID: final}
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		defer conn.Close()
		for {
			asked, err := conn.Receive(time.Now().Add(time.Minute))
			if err != nil {
				return
			}
			reply := ndn.Frame{Payload: asked.Payload, Nack: true}
			data, exists := replies[asked.Interest.Name.String()]
			if exists {
				reply = ndn.Frame{Payload: data.Append(nil, ndn.Signer{})}
			}
			_ = conn.Send(reply) // a failure ends the next Receive too
		}
	})
	t.Cleanup(serving.Wait)
	t.Cleanup(stop)
}

func TestGetFollowsTheProducersNamingConvention(t *testing.T) {
	_, uri := daemontest.StartForwarder(t)
	consumer, err := client.Dial(t.Context(), uri)
	daemontest.Must(t, err)
	defer consumer.Close()
	for _, text := range []string{"/markers/%FD%07", "/revision2/35=%07", "/today/v=7", "/lookalike/%FD%07/v=1"} {
		versioned := ndn.MustParseName(text)
		publish(t, uri, versioned)
		content, _ := versioned.Split()
		for _, name := range []ndn.Name{content, versioned} {
			var got strings.Builder
			download, err := consumer.Get(name, &got, nil)
			if err != nil || got.String() != "part 0;part 1;part 2;" || !download.Name.Equal(versioned) {
				t.Errorf("%s: got %q from %s: %v", name, got.String(), download.Name, err)
			}
		}
	}
}
