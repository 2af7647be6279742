package cli

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/ndn"
)

// withForwarder parses a name and connects to the local forwarder.
func withForwarder(ctx context.Context, uri string, use func(*client.Conn, ndn.Name) error) error {
	name, err := ndn.ParseName(uri)
	if err != nil {
		return err
	}
	conn, err := client.Dial(ctx, "")
	if err != nil {
		return err
	}
	defer conn.Close()
	return use(conn, name)
}

func getCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "get NAME", Short: "Download a content's latest version, or the one that NAME ends in", Args: arguments(1, 1)}
	path := cmd.Flags().StringP("output", "o", "-", "write to `FILE`, which appears only when it is complete")
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print no progress or summary")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return withForwarder(cmd.Context(), args[0], func(conn *client.Conn, name ndn.Name) error {
			var progress func(client.Download)
			if !*quiet && term.IsTerminal(int(os.Stderr.Fd())) && (*path != "-" || !term.IsTerminal(int(os.Stdout.Fd()))) {
				bar := progressbar.NewOptions64(1, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionShowBytes(true),
					progressbar.OptionShowCount(), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionUseIECUnits(true))
				defer func() { _ = bar.Clear() }()
				progress = func(d client.Download) {
					if total := max(d.ExpectedBytes, d.Bytes+1); total != bar.GetMax64() {
						bar.ChangeMax64(total)
					}
					_ = bar.Set64(d.Bytes)
				}
			}
			began := time.Now()
			var d client.Download
			err := writeWhole(*path, func(out io.Writer) (err error) {
				d, err = conn.Get(name, out, progress)
				return err
			})
			if elapsed := time.Since(began); err == nil && !*quiet {
				if progress != nil {
					fmt.Fprint(os.Stderr, "\r\033[K")
				}
				fmt.Fprintf(os.Stderr, "%s: %s in %v (%s/s), %d segments, %d asked for again\n", d.Name, humanize.IBytes(uint64(d.Bytes)),
					elapsed.Round(time.Millisecond), humanize.IBytes(uint64(float64(d.Bytes)/elapsed.Seconds())), d.Segments, d.Retransmissions)
			}
			return err
		})
	}
	return cmd
}

// writeWhole fills a temporary file beside path and renames it on success. Standard output ("-"),
// devices and pipes are written directly.
func writeWhole(path string, fill func(io.Writer) error) error {
	buffered := func(file *os.File) error {
		out := bufio.NewWriterSize(file, 256<<10)
		return errors.Join(fill(out), out.Flush())
	}
	if path == "-" {
		return buffered(os.Stdout)
	}
	mode := os.FileMode(0o666)
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(buffered(file), file.Close())
	} else if target, err := filepath.EvalSymlinks(path); err == nil {
		path, mode = target, info.Mode().Perm()
	}
	partial := filepath.Join(filepath.Dir(path), ".icdnd-"+rand.Text()[:8]+".part")
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", path, errors.Unwrap(err))
	}
	if err = errors.Join(buffered(file), file.Close()); err == nil {
		err = os.Rename(partial, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(partial))
	}
	return nil
}
