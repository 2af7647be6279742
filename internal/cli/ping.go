package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/ndn"
)

func pingCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "ping PREFIX", Short: "Measure the round trip to an ndnpingserver or `icdnd serve`", Args: arguments(1, 1)}
	count := cmd.Flags().UintP("count", "c", 0, "stop after `N` pings (0: until interrupted)")
	interval := cmd.Flags().VarPF(newMilliseconds(time.Second), "interval", "i", "time between pings").Value.(*milliseconds)
	timeout := cmd.Flags().VarPF(newMilliseconds(ndn.DefaultLifetime), "timeout", "o", "time to wait for each").Value.(*milliseconds)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return withForwarder(cmd.Context(), args[0], func(conn *client.Conn, prefix ndn.Name) error {
			var sent, answered int
			var least, sum, most float64
			var failure error
			fmt.Println("PING", prefix)
			err := conn.Ping(prefix, int(*count), interval.Duration, timeout.Duration, func(echo client.Echo) {
				sent++
				if echo.Err != nil {
					failure = echo.Err
					fmt.Printf("seq=%d: %v\n", echo.Sequence, echo.Err)
					return
				}
				ms := echo.RTT.Seconds() * 1000
				if answered++; answered == 1 {
					least = ms
				}
				least, sum, most = min(least, ms), sum+ms, max(most, ms)
				fmt.Printf("content from %s: seq=%d time=%.3f ms\n", prefix, echo.Sequence, ms)
			})
			if fmt.Printf("%d sent, %d answered\n", sent, answered); answered > 0 {
				fmt.Printf("rtt min/avg/max = %.3f/%.3f/%.3f ms\n", least, sum/float64(answered), most)
			}
			if err != nil && cmd.Context().Err() == nil {
				return err
			} else if failure != nil {
				return fmt.Errorf("%d of %d pings failed: %w", sent-answered, sent, failure)
			}
			return nil
		})
	}
	return cmd
}

// milliseconds is a flag that takes a positive time: 250ms or, as ndnping does, a bare 250.
type milliseconds struct{ time.Duration }

func newMilliseconds(value time.Duration) *milliseconds { return &milliseconds{value} }

func (*milliseconds) Type() string { return "duration" }

func (m *milliseconds) Set(text string) (err error) {
	if m.Duration, err = time.ParseDuration(text); err != nil {
		m.Duration, err = time.ParseDuration(text + "ms")
	}
	if err != nil || m.Duration < time.Millisecond {
		return errors.New("want a time of at least 1ms")
	}
	return nil
}
