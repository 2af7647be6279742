package cli

import (
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/demo"
)

func demoCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "demo [DIR]", Short: "Run a whole iCDN on loopback that serves DIR, or a sample", Args: arguments(0, 1)}
	once := cmd.Flags().Bool("once", false, "fetch, print the outcome and exit")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		network, err := demo.Start(cmd.Context(), append(args, "")[0], plugins, newLogger(slog.LevelError))
		if err != nil {
			return err
		}
		defer network.Close()
		if err := network.Tour(cmd.Context(), os.Stdout); err != nil || *once {
			return err
		}
		edge, name := network.Edge(), shellQuote(network.Example().String())
		fmt.Printf("\nThe network is still up; Ctrl-C ends it. In another terminal:\n\n")
		fmt.Printf("  export NDN_CLIENT_TRANSPORT=%s\n", shellQuote(edge.ClientTransport()))
		fmt.Printf("  icdnd get %s -o copy      # or ndnget\n", name)
		fmt.Printf("  icdnd locate %s --admin %s\n", name, edge.AdminAddress())
		fmt.Printf("  icdnd status --admin %s\n", edge.AdminAddress())
		<-cmd.Context().Done()
		return nil
	}
	return cmd
}
