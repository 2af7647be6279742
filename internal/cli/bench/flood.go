package bench

import (
	"cmp"
	"context"
	"io"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/ndn"
)

// startFlood runs until ctx ends. It reads what comes back, so that no send queue holds the flood up.
func startFlood(ctx context.Context, control *client.Conn, o Options) error {
	parent, run := o.Prefix.Split()
	o.Prefix = parent.Append(ndn.Generic(string(run.Value()) + "-silent")) // beside the producer's, whose route it would inherit
	silent, err := connectProducer(ctx, control, o)
	if err != nil {
		return err
	}
	conn, err := client.Dial(ctx, cmp.Or(o.UDP, o.Forwarder))
	if err != nil {
		return err
	}
	for _, c := range []*client.Conn{silent, conn} {
		go func() { _, _ = io.Copy(io.Discard, c.Socket()) }()
	}
	go func() {
		var name ndn.Name
		for number := uint64(0); ctx.Err() == nil; number++ {
			name = tlv.AppendNumber(append(name[:0], o.Prefix...), uint64(ndn.TypeGeneric), number)
			if conn.SendInterest(ndn.Interest{Name: name}) != nil {
				return
			}
		}
	}()
	return nil
}
