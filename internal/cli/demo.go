package cli

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/cli/demo"
	"github.com/icdn-go/icdn/internal/core"
)

func demoCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "demo [DIR]", Short: "Run a whole iCDN on loopback that serves DIR, or a sample", Args: arguments(0, 1)}
	once := cmd.Flags().Bool("once", false, "fetch, print the outcome and exit")
	origin := cmd.Flags().String("origin", "", "serve the web site at `URL` instead of a folder")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		log, closeLog := newLogger(slog.LevelError)
		defer closeLog()
		network, err := demo.Start(cmd.Context(), append(args, "")[0], *origin, plugins, log)
		if err != nil {
			return err
		}
		defer network.Close()
		if err := network.Tour(cmd.Context(), os.Stdout); err != nil || *once {
			return err
		}
		edge, name := network.Edge(), shellQuote(network.Example().String())
		fmt.Printf("\nThe network is still up; Ctrl-C ends it.\n\n")
		fmt.Printf("  through the CDN  %s\n  the CDN at work  http://%s/\n\nIn another terminal:\n\n", network.URL(edge), edge.AdminAddress())
		fmt.Printf("  export NDN_CLIENT_TRANSPORT=%s\n", shellQuote(edge.ClientTransport()))
		fmt.Printf("  icdnd get %s -o copy      # or ndnget\n", name)
		fmt.Printf("  icdnd locate %s --admin %s\n", name, edge.AdminAddress())
		fmt.Printf("  icdnd status --admin %s\n", edge.AdminAddress())
		network.Trickle(cmd.Context())
		return nil
	}
	return cmd
}
