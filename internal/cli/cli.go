package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/logging"
)

// Run executes the command in os.Args, with the added plug-ins beside the built-in ones, and returns
// its exit status.
func Run(added core.Plugins) int {
	plugins, err := core.Builtins().With(added)
	if err != nil {
		fmt.Fprintln(os.Stderr, "icdnd:", err)
		return 1
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	root := &cobra.Command{
		Use:     "icdnd",
		Short:   "An NDN forwarder that joins with others into a content delivery network",
		Version: daemon.Version(), SilenceErrors: true, SilenceUsage: true,
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.AddCommand(
		demoCommand(plugins), runCommand(plugins), initCommand(), checkCommand(plugins), keygenCommand(),
		serveCommand(), getCommand(), pingCommand(), statusCommand(), locateCommand(), purgeCommand(), testbedCommand(plugins, added), benchCommand(),
		directoryCommand(), routesCommand(), versionCommand(),
	)
	err = root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if !errors.Is(err, errPrinted) {
		printError(os.Stderr, err)
	}
	return 1
}

// errPrinted is the result of a command that has failed and has said why.
var errPrinted = errors.New("the error has been printed")

func printError(out io.Writer, err error) {
	if errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	fmt.Fprintln(out, "icdnd:", err)
}

// arguments accepts from least to most arguments, and otherwise shows how the command is used.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// newLogger returns a logger for nodes that run inside a command, and the function that writes its last lines.
func newLogger(level slog.Leveler) (log *slog.Logger, closeLog func()) {
	stderr := logging.NewQueue(os.Stderr, false)
	return logging.New(stderr, level, false), func() { stderr.Close(lastLinesPatience) }
}

func printJSON(value any) error {
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}
