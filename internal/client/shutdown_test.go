package client_test

import (
	"context"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/ndn"
)

func TestAProducerServesUntilItsContextEnds(t *testing.T) {
	_, uri := daemontest.StartForwarder(t)
	name := ndn.MustParseName("/file")
	content := strings.Repeat("0123456789", 10_000)
	producer, err := client.NewProducer(name, daemontest.WriteFile(t, "file", content), nil)
	daemontest.Must(t, err)
	defer producer.Close()

	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	serving, err := client.Dial(ctx, uri)
	daemontest.Must(t, err)
	daemontest.Must(t, serving.Register(name))
	ended := make(chan error, 1)
	go func() { ended <- producer.Serve(serving) }()

	consumer, err := client.Dial(t.Context(), uri)
	daemontest.Must(t, err)
	defer consumer.Close()
	var got strings.Builder
	_, err = consumer.Get(name, &got, nil)
	if err != nil || got.String() != content {
		t.Errorf("got %d of %d bytes: %v", got.Len(), len(content), err)
	}

	stop()
	daemontest.Eventually(t, "the producer to end", func() bool { return len(ended) > 0 })
}
