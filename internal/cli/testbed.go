package cli

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/testbed"
)

// group returns a command that only holds others, and fails on a word that is none of them.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(commands...)
	return cmd
}

func testbedCommand(plugins, added core.Plugins) *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "List the built-in scenarios", Args: arguments(0, 0)}
	list.RunE = func(*cobra.Command, []string) error {
		var lines []string
		for _, name := range testbed.Names() {
			scenario, err := testbed.Load(name)
			if err != nil {
				return err
			}
			summary, _, _ := strings.Cut(scenario.About(), ". ")
			lines = append(lines, name+"\t"+strings.TrimSuffix(summary, "."))
		}
		return printTable(lines...)
	}
	show := &cobra.Command{Use: "show SCENARIO", Short: "Print a scenario, to start your own from", Args: arguments(1, 1)}
	show.RunE = func(_ *cobra.Command, args []string) error {
		text, err := testbed.Text(args[0])
		if err == nil {
			_, err = os.Stdout.Write(text)
		}
		return err
	}
	virtual := testbed.Options{Strategies: added.Strategies, Policies: added.Policies}
	live := virtual
	live.Live = true
	return group("testbed", "Compare strategies on a simulated network", list, show, faultsCommand(plugins),
		experimentCommand("run", "Run a built-in scenario or a YAML file in virtual time", virtual),
		experimentCommand("live", "Run a scenario on real sockets on loopback, in real time", live))
}

type experimentFlags struct {
	seed, seeds          uint64
	topology, sweep, out string
	settings             []string
	asJSON               bool
}

func experimentCommand(name, short string, options testbed.Options) *cobra.Command {
	cmd, f := &cobra.Command{Use: name + " SCENARIO", Short: short, Args: arguments(1, 1)}, &experimentFlags{}
	cmd.Flags().Uint64Var(&f.seed, "seed", 1, "the first seed")
	cmd.Flags().Uint64Var(&f.seeds, "seeds", 1, "run `N` seeds, and give means with confidence intervals")
	cmd.Flags().StringVar(&f.topology, "topology", "", "use the map in a GraphML, Mini-NDN or ndnSIM `FILE`")
	cmd.Flags().StringArrayVar(&f.settings, "set", nil, "change the scenario's `KEY=VALUE`")
	cmd.Flags().StringVar(&f.sweep, "sweep", "", "run once for each value of `KEY=A,B,...`")
	cmd.Flags().StringVar(&f.out, "out", "", "write index.html, results.json and results.csv to `DIR`")
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "print JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		scenario, err := f.scenario(args[0])
		if err == nil && f.out != "" {
			err = os.MkdirAll(f.out, 0o755) // before the run, not after it
		}
		if err != nil {
			return err
		}
		for i := range f.seeds {
			options.Seeds = append(options.Seeds, f.seed+i)
		}
		var finish func()
		log, closeLog := newLogger(slog.LevelError)
		defer closeLog()
		options.Log = log
		options.Progress, finish = showProgress()
		outcome, err := testbed.Run(cmd.Context(), scenario, options)
		finish()
		if err != nil {
			return err
		}
		return f.present(outcome)
	}
	return cmd
}

func (f *experimentFlags) scenario(name string) (*testbed.Scenario, error) {
	if f.seeds < 1 || f.seeds > 10000 {
		return nil, errors.New("--seeds must be from 1 to 10000")
	}
	scenario, err := testbed.Load(name)
	if err != nil {
		return nil, err
	}
	if f.topology != "" {
		scenario.UseTopology(f.topology)
	}
	for _, setting := range f.settings {
		if err := scenario.Set(setting); err != nil {
			return nil, fmt.Errorf("--set %w", err)
		}
	}
	if key, values, _ := strings.Cut(f.sweep, "="); values != "" {
		scenario.Sweep(key, strings.Split(values, ",")...)
	} else if f.sweep != "" {
		return nil, errors.New("--sweep wants a key and values, such as alpha=0.6,0.9")
	}
	return scenario, nil
}

func (f *experimentFlags) present(outcome *testbed.Outcome) (err error) {
	for _, note := range outcome.Notes() {
		fmt.Fprintln(os.Stderr, "note:", note)
	}
	if f.asJSON {
		err = printJSON(outcome)
	} else {
		var lines []string
		for _, row := range outcome.Table() {
			lines = append(lines, strings.Join(row, "\t"))
		}
		err = printTable(lines...)
	}
	if err != nil || f.out == "" {
		return err
	}
	err = outcome.WriteReport(f.out)
	if err == nil {
		fmt.Fprintln(os.Stderr, "report:", filepath.Join(f.out, "index.html"))
	}
	return err
}

// showProgress draws a bar on a terminal, and elsewhere prints a line every five seconds.
func showProgress() (update func(share float64), finish func()) {
	const steps = 1000
	if term.IsTerminal(int(os.Stderr.Fd())) {
		bar := progressbar.NewOptions(steps+1, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionThrottle(100*time.Millisecond))
		return func(share float64) { _ = bar.Set(int(share * steps)) }, func() { _ = bar.Clear() }
	}
	var mu sync.Mutex
	printed := time.Now()
	return func(share float64) {
		mu.Lock()
		defer mu.Unlock()
		if time.Since(printed) > 5*time.Second {
			printed = time.Now()
			fmt.Fprintf(os.Stderr, "%.0f%% done\n", 100*share)
		}
	}, func() {}
}
