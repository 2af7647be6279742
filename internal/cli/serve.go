package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
)

const reconnectInterval = 250 * time.Millisecond

func serveCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "serve PREFIX [PATH]", Short: "Publish a file, a folder, or standard input (no PATH, or -)", Args: arguments(1, 2),
	}
	size := cmd.Flags().IntP("size", "s", client.DefaultSegmentSize, "`BYTES` in a segment")
	freshness := cmd.Flags().DurationP("freshness", "f", client.DefaultFreshness, "how long a segment stays fresh")
	keyPath := cmd.Flags().String("key", "", "sign with the Ed25519 key in `FILE` instead of a bare digest")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		prefix, err := ndn.ParseName(args[0])
		if err != nil {
			return err
		}
		producer, err := client.NewProducer(prefix, append(args, "-")[1], interruptible{cmd.Context(), os.Stdin})
		if err != nil {
			return err
		}
		defer producer.Close()
		producer.SegmentSize, producer.Freshness = *size, *freshness
		if *keyPath != "" {
			producer.Signer.Key, err = keyfile.Load(*keyPath)
		}
		if err = errors.Join(err, producer.Check()); err != nil {
			return err
		}
		return serveForever(cmd.Context(), producer)
	}
	return cmd
}

// interruptible is a reader whose blocked Read ends with its context. The buffer may still be written to after that.
type interruptible struct {
	ctx    context.Context
	source io.Reader
}

func (r interruptible) Read(buffer []byte) (int, error) {
	var n int
	done := make(chan error, 1)
	go func() {
		var err error
		n, err = r.source.Read(buffer)
		done <- err
	}()
	select {
	case err := <-done:
		return n, err
	case <-r.ctx.Done():
		return 0, r.ctx.Err()
	}
}

// serveForever fails if there is no forwarder at first, and afterwards waits for it to come back.
func serveForever(ctx context.Context, producer *client.Producer) error {
	for connected := false; ctx.Err() == nil; time.Sleep(reconnectInterval) {
		conn, err := client.Dial(ctx, "")
		if err == nil {
			if err = conn.Register(producer.Prefix()); err == nil {
				connected = true
				fmt.Fprintln(os.Stderr, "serving", producer.Prefix())
				if err = producer.Serve(conn); ctx.Err() == nil {
					fmt.Fprintf(os.Stderr, "%v; reconnecting\n", err)
				}
			}
			conn.Close()
		}
		if !connected {
			return err
		}
	}
	fmt.Fprintf(os.Stderr, "served %d segments\n", producer.Segments.Load())
	return nil
}
