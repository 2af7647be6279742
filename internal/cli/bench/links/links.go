// Package links measures two icdnd nodes across an emulated link, beside nginx and NFD.
//
// A row is a kind of measurement, a contender is what carries the traffic, and a cell is one row for one
// contender on one path. Each run of a cell is a trial with a link and processes of its own, so nothing
// that one trial leaves unfinished can reach the next.
package links

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
)

const maxSize = 1_000_000_000

// Options choose what is measured.
type Options struct {
	Paths []emulator.Path
	// Rows, Contenders and Links have names from RowNames, ContenderNames and LinkKinds.
	Rows       []string
	Contenders []string
	Links      []string
	// Size is that of the large object, in bytes.
	Size int64
	Runs int
	// Limit is how long a transfer may take before it is cut off and judged by what has arrived.
	Limit time.Duration
	// Seed decides the losses. Each run has another sequence, the same for every contender.
	Seed uint64
	// Icdnd is the program that runs the nodes, the producer and `get`.
	Icdnd string
	// Keep leaves the working folder, with each trial's configs and logs.
	Keep bool
	// Progress gets the notes, and a line as each trial ends.
	Progress io.Writer
}

// DefaultPaths returns a continental path, the same with loss, a bad ocean crossing and a fast regional path.
func DefaultPaths() []emulator.Path {
	return []emulator.Path{
		{RTT: 60 * time.Millisecond, Mbps: 100},
		{RTT: 60 * time.Millisecond, Mbps: 100, Loss: 0.005},
		{RTT: 150 * time.Millisecond, Mbps: 50, Loss: 0.02},
		{RTT: 20 * time.Millisecond, Mbps: 500},
	}
}

func (o *Options) check() error {
	switch {
	case o.Size < 1 || o.Size > maxSize:
		return errors.New("--size must be from 1 byte to 1 GB")
	case o.Runs < 1:
		return errors.New("--runs must be at least 1")
	case o.Limit <= 0:
		return errors.New("--limit must be above 0")
	}
	return errors.Join(
		checkNames("--rows", o.Rows, RowNames()),
		checkNames("--contenders", o.Contenders, ContenderNames()),
		checkNames("--links", o.Links, LinkKinds()),
	)
}

// benchmark is the state that all trials share.
type benchmark struct {
	Options
	folder  string
	objects *objects
	// begun counts the trials so far, out of total.
	begun, total int
}

// Run measures every cell that the options select. A contender that fails is a cell that says so, and
// no error. If ctx ends, Run returns its error beside a report of the runs that were complete.
func Run(ctx context.Context, o Options) (*Report, error) {
	if err := o.check(); err != nil {
		return nil, err
	}
	if err := emulator.Available(); err != nil {
		return nil, err
	}
	var err error
	o.Icdnd, err = findProgram(o.Icdnd)
	if err != nil {
		return nil, fmt.Errorf("--icdnd: %w", err)
	}
	groups, notes := plan(o, installed)
	for _, note := range notes {
		fmt.Fprintln(o.Progress, note)
	}
	if len(groups) == 0 {
		return nil, errors.New("nothing to measure: none of these rows has one of these contenders")
	}
	folder, err := os.MkdirTemp("", "icdn-links-")
	if err != nil {
		return nil, err
	}
	if o.Keep {
		fmt.Fprintln(o.Progress, "The configs and logs are kept in", folder)
	} else {
		defer os.RemoveAll(folder)
	}
	b := &benchmark{Options: o, folder: folder, objects: newObjects()}
	err = b.measure(ctx, groups)
	return newReport(o, groups, notes), err
}

// findProgram returns an absolute path, since programs are started in other folders.
func findProgram(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

func installed(program string) bool {
	_, err := findProgram(program)
	return err == nil
}

func (b *benchmark) measure(ctx context.Context, groups []group) error {
	for _, cells := range groups {
		b.total += len(cells) * b.Runs
	}
	for _, cells := range groups {
		for run := range b.Runs {
			// The contenders take turns, and another goes first in each run.
			first := run % len(cells)
			for _, cell := range slices.Concat(cells[first:], cells[:first]) {
				b.begun++
				sample := b.runTrial(ctx, cell, run)
				if ctx.Err() != nil {
					return ctx.Err()
				}
				cell.Runs = append(cell.Runs, sample)
				fmt.Fprintf(b.Progress, "[%d/%d] %s: %s\n", b.begun, b.total, cell.label(), describeRun(cell.row, sample))
			}
		}
	}
	return nil
}
