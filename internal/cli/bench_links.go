package cli

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
	"github.com/icdn-go/icdn/internal/cli/bench/links"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

const benchLinksHelp = `Measure two nodes across emulated links, beside nginx and NFD.

It needs Linux, root and the ip command. Each measurement gets two new network namespaces, new processes
and a short warm-up, and every byte of a transfer is checked. Cells that need nginx, nfd, nfdc or ndnget
are skipped if that is not on PATH. A contender that fails is a cell that says so.`

func benchLinksCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "links", Short: "Measure two nodes across emulated links, beside nginx and NFD", Long: benchLinksHelp, Args: arguments(0, 0),
		Example: "  icdnd bench links\n  icdnd bench links --path rtt=80ms,rate=200,loss=1% --rows cold,small --links udp --size 5MB --runs 1",
	}
	o := links.Options{Progress: os.Stderr}
	flags := cmd.Flags()
	paths := flags.StringArray("path", nil,
		"a `PATH` such as rtt=60ms,rate=100,loss=0.5%,queue=30ms, with the rate in Mbit/s; may be repeated (default: four from 20 to 150 ms)")
	flags.StringSliceVar(&o.Rows, "rows", links.RowNames(), "the `NAMES` of what to measure")
	flags.StringSliceVar(&o.Contenders, "contenders", links.ContenderNames(), "the `NAMES` of who takes part")
	flags.StringSliceVar(&o.Links, "links", []string{"tls", "udp"}, "the `KINDS` of link between the icdnd nodes: tls, udp, tcp")
	size := flags.String("size", "20MB", "the `SIZE` of a large object")
	flags.IntVar(&o.Runs, "runs", 3, "how many runs give each median")
	flags.DurationVar(&o.Limit, "limit", 10*time.Second, "cut a transfer off after this long, and judge it by what has arrived")
	flags.Uint64Var(&o.Seed, "seed", 1, "decides which packets are lost")
	flags.StringVar(&o.Icdnd, "icdnd", "", "the `PROGRAM` to measure (default: this one)")
	flags.BoolVar(&o.Keep, "keep", false, "keep the working folder, with every config and log")
	asJSON := flags.Bool("json", false, "print JSON, with every run")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		o.Paths, err = parsePaths(*paths)
		if err != nil {
			return err
		}
		var bytes yamlfile.Size
		if err := bytes.UnmarshalText([]byte(*size)); err != nil {
			return fmt.Errorf("--size: %w", err)
		}
		o.Size = int64(bytes)
		if o.Icdnd == "" {
			o.Icdnd, err = os.Executable()
			if err != nil {
				return fmt.Errorf("cannot find this program, so give --icdnd: %w", err)
			}
		}
		// An interrupted benchmark still has a report of what it had measured.
		report, err := links.Run(cmd.Context(), o)
		if report == nil {
			return err
		}
		if *asJSON {
			return errors.Join(err, printJSON(report))
		}
		_, printErr := fmt.Print(report)
		return errors.Join(err, printErr)
	}
	return cmd
}

func parsePaths(texts []string) ([]emulator.Path, error) {
	if len(texts) == 0 {
		return links.DefaultPaths(), nil
	}
	var paths []emulator.Path
	for _, text := range texts {
		path, err := emulator.ParsePath(text)
		if err != nil {
			return nil, fmt.Errorf("--path %s: %w", text, err)
		}
		paths = append(paths, path)
	}
	return paths, nil
}
