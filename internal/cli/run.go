package cli

import (
	"context"
	"fmt"
	"io"
	stdlog "log"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/grpclog"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/daemon/logging"
)

const (
	// A command that is ending waits this long for the reader of its log, and longer for that of its error.
	lastLinesPatience = time.Second
	errorPatience     = 5 * time.Second
)

func runCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "run", Short: "Run one node until SIGINT or SIGTERM; SIGHUP reloads its config", Args: arguments(0, 0)}
	path := cmd.Flags().StringP("config", "c", "", "config `FILE`; without one, a plain forwarder on loopback")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		signal.Ignore(syscall.SIGPIPE) // Otherwise the node would end when the reader of its log does.
		// gRPC would write straight to standard error. Its failures reach the log as errors of the calls to etcd.
		grpclog.SetLoggerV2(grpclog.NewLoggerV2(io.Discard, io.Discard, io.Discard))
		err := runNode(cmd.Context(), *path, plugins)
		if err == nil {
			return nil
		}
		// A node that has failed must end, so that it can be restarted, even if nobody reads why.
		stderr := logging.NewQueue(os.Stderr, false)
		printError(stderr, err)
		stderr.Close(errorPatience)
		return errPrinted
	}
	return cmd
}

func runNode(ctx context.Context, path string, plugins core.Plugins) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	settings, err := config.Load(path, plugins)
	if err != nil {
		return err
	}
	stderr := logging.NewQueue(os.Stderr, settings.LogJSON)
	defer stderr.Close(lastLinesPatience)
	stdlog.SetOutput(stderr) // Libraries and plug-ins may use the standard logger.
	var level slog.LevelVar
	level.Set(settings.LogLevel)
	log := logging.New(stderr, &level, settings.LogJSON)

	node, err := daemon.Start(settings, plugins, log)
	if err != nil {
		return err
	}
	defer node.Close()
	log.Info("running", "name", settings.Name, "listen", strings.Join(node.Channels(), " "), "admin", node.AdminAddress())
	if transport := node.ClientTransport(); transport != "" {
		// Standard output may be a full pipe too.
		go fmt.Printf("export NDN_CLIENT_TRANSPORT=%s\n", shellQuote(transport))
	}
	go daemon.LimitGarbage(ctx)
	for {
		select {
		case <-ctx.Done():
			log.Info("draining; a second signal ends the node at once")
			draining, cancel := context.WithTimeout(context.Background(), settings.DrainTimeout)
			node.Drain(draining)
			cancel()
			return nil
		case <-hangups:
		}
		next, err := config.Load(path, plugins)
		if err == nil {
			err = node.Reload(next)
		}
		if err != nil {
			log.Error("not reloaded; the old config stays in force", "cause", err)
			continue
		}
		settings = next
		log.Info("reloaded")
		level.Set(next.LogLevel)
	}
}

func shellQuote(word string) string {
	if strings.Trim(word, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/:._-=%") == "" {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}

func checkCommand(plugins core.Plugins) *cobra.Command {
	cmd := &cobra.Command{Use: "check -c FILE", Short: "Check a config with its directory and key", Args: arguments(0, 0)}
	path := cmd.Flags().StringP("config", "c", "", "config `FILE`")
	_ = cmd.MarkFlagRequired("config") // the flag exists
	cmd.RunE = func(*cobra.Command, []string) error {
		settings, err := config.Load(*path, plugins)
		if err != nil {
			return err
		}
		defer settings.Close()
		role := "a plain forwarder"
		if d := settings.Directory; d != nil {
			role = fmt.Sprintf("node %s in partition %s, of %d nodes", settings.Name,
				strings.Join(d.Node(settings.Name).Partitions, " and "), len(d.Nodes))
		}
		fmt.Printf("ok: %s, with a cache of %s\n", role, settings.Cache.Size)
		return nil
	}
	return cmd
}

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use: "keygen FILE", Short: "Write a new Ed25519 key and print its public key", Args: arguments(1, 1),
		RunE: func(_ *cobra.Command, args []string) error {
			public, err := keyfile.Generate(args[0])
			if err == nil {
				fmt.Println(public)
			}
			return err
		},
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: arguments(0, 0),
		Run: func(*cobra.Command, []string) {
			fmt.Printf("icdnd %s %s %s/%s\n", daemon.Version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		},
	}
}
