package cli

import (
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/cli/bench"
	"github.com/icdn-go/icdn/ndn"
)

// cachedNames fit in the smallest default cache among the forwarders compared.
const cachedNames = 4000

func benchCommand() *cobra.Command {
	cmd, o := &cobra.Command{Use: "bench", Short: "Load any forwarder and report its rate, latency and CPU cost", Args: arguments(0, 0)}, bench.Options{}
	cmd.AddCommand(benchLinksCommand())
	flags := cmd.Flags()
	flags.StringVar(&o.Forwarder, "socket", "", "the forwarder's unix:// or tcp:// `ADDRESS` (default: as for get)")
	flags.StringVar(&o.UDP, "udp", "", "send the load through its udp:// `ADDRESS`")
	flags.StringVar(&o.ProducerAt, "producer-at", "", "register the producer on the forwarder at this `ADDRESS`, such as a CDN's origin")
	flags.TextVar(&o.Prefix, "prefix", ndn.MustParseName("/bench"), "the `PREFIX` of the names")
	mode := flags.String("mode", "forward", "forward: every name is new; hit: every name is cached")
	flags.IntVar(&o.Size, "size", 1000, "payload `BYTES`")
	flags.IntVar(&o.Window, "window", 128, "Interests outstanding")
	flags.DurationVar(&o.Duration, "for", 3*time.Second, "how long to measure")
	flags.BoolVar(&o.Flood, "flood", false, "measure while another connection floods the forwarder with unanswerable names")
	flags.BoolVar(&o.Configured, "configured", false, "with --udp, make the consumer and the producer configured neighbours, not strangers")
	flags.IntVar(&o.PID, "pid", 0, "the forwarder's process (default: the one behind the Unix socket)")
	asJSON := flags.Bool("json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		switch {
		case *mode != "forward" && *mode != "hit":
			return errors.New("--mode is forward or hit")
		case o.Size < 0 || o.Size+len(o.Prefix) > 8600 || o.Window < 1 || o.Window > cachedNames || o.Duration <= 0:
			return fmt.Errorf("--size is at most 8600 less the prefix, --window from 1 to %d, and --for above 0", cachedNames)
		case o.Configured && o.UDP == "":
			return errors.New("--configured needs --udp")
		case *mode == "hit":
			o.Names = cachedNames
		}
		r, err := bench.Run(cmd.Context(), o)
		if err != nil {
			return err
		} else if *asJSON {
			return printJSON(r)
		}
		cost := "unknown; give --pid, on Linux"
		if r.PerCPUSecond > 0 {
			cost = fmt.Sprintf("%.2f µs an exchange, %s a second of CPU time", r.CPUMicroseconds, humanize.Comma(int64(r.PerCPUSecond)))
		}
		return printTable(
			fmt.Sprintf("rate\t%s exchanges a second", humanize.Comma(int64(r.PerSecond))),
			"goodput\t"+humanize.SIWithDigits(r.GoodputMbps*1e6, 1, "bit/s"),
			fmt.Sprintf("latency\tmedian %.3f ms, 99%% %.3f ms, 99.9%% %.3f ms", r.P50MS, r.P99MS, r.P999MS),
			"CPU cost\t"+cost, fmt.Sprintf("trouble\t%d Nacks, %d stalls", r.Nacks, r.Stalls))
	}
	return cmd
}
