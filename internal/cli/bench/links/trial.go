package links

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
)

const (
	ndnPort = 6363
	// patience bounds each step that is not measured, such as a program's start or the warm-up.
	patience = 20 * time.Second
)

// end is the place of one of the two forwarders.
type end struct {
	name string
	host *emulator.Host
	// address is where the other end reaches it.
	address netip.AddrPort
	// folder has its config and socket, and is HOME for its programs.
	folder string
}

func (e end) path(file string) string { return filepath.Join(e.folder, file) }
func (e end) socketPath() string      { return e.path("ndn.sock") }
func (e end) socketURI() string       { return "unix://" + e.socketPath() }

func (e end) write(file, text string) error { return os.WriteFile(e.path(file), []byte(text), 0o644) }

// trial is one run of one cell. The near end has the client, and the far end has the origin.
type trial struct {
	*benchmark
	path      emulator.Path
	link      *emulator.Link
	near, far end
	// abort ends the trial's context, with the cause as the trial's error.
	abort    context.CancelCauseFunc
	cleanUps []func()
}

func (b *benchmark) runTrial(ctx context.Context, cell *Cell, run int) Sample {
	ctx, abort := context.WithCancelCause(ctx)
	t := &trial{benchmark: b, path: cell.path, abort: abort}
	defer t.close()
	figure, err := t.run(ctx, cell, run)
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err != nil {
		return Sample{Error: err.Error()}
	}
	toNear, toFar := t.link.Counters()
	return Sample{Figure: &figure, ToNear: toNear, ToFar: toFar}
}

func (t *trial) run(ctx context.Context, cell *Cell, run int) (Figure, error) {
	var err error
	t.link, err = emulator.Start(emulator.Config{Path: t.path, Seed: t.Seed + uint64(run), CongestionControl: cell.row.congestionControl})
	if err != nil {
		return Figure{}, err
	}
	t.onClose(t.link.Close)
	if err := t.placeEnds(cell); err != nil {
		return Figure{}, err
	}
	if err := cell.contender.start(ctx, t); err != nil {
		return Figure{}, err
	}
	return cell.row.measure(ctx, t)
}

func (t *trial) placeEnds(cell *Cell) error {
	folder := filepath.Join(t.folder, fmt.Sprintf("%03d-%s-%s", t.begun, cell.Row, cell.Contender))
	place := func(name string, host *emulator.Host, port uint16) end {
		return end{name: name, host: host, address: netip.AddrPortFrom(host.Addr, port), folder: filepath.Join(folder, name)}
	}
	t.near = place("near", t.link.Near, ndnPort)
	t.far = place("far", t.link.Far, ndnPort)
	if cell.row.onLoopback {
		t.far = place("far", t.link.Near, ndnPort+1)
	}
	if err := os.MkdirAll(t.near.folder, 0o755); err != nil {
		return err
	}
	return os.Mkdir(t.far.folder, 0o755)
}

// onClose adds a step to the trial's end. The last one added is the first to run.
func (t *trial) onClose(cleanUp func()) { t.cleanUps = append(t.cleanUps, cleanUp) }

func (t *trial) close() {
	t.abort(nil)
	for _, cleanUp := range slices.Backward(t.cleanUps) {
		cleanUp()
	}
}

// waitFor calls attempt until it succeeds, for at most patience.
func waitFor(ctx context.Context, what string, attempt func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for {
		err := attempt(ctx)
		if err == nil {
			return nil
		}
		if !sleep(ctx, 10*time.Millisecond) {
			return fmt.Errorf("waited %v for %s: %w", patience, what, err)
		}
	}
}

// sleep reports whether the time passed before ctx ended.
func sleep(ctx context.Context, duration time.Duration) bool {
	select {
	case <-time.After(duration):
		return true
	case <-ctx.Done():
		return false
	}
}
