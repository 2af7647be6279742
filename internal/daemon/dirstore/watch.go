package dirstore

import (
	"context"
	"log/slog"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
)

const (
	// recheckInterval is how often the head's version is read although the watch has said nothing.
	recheckInterval = 5 * time.Second
	// The pause after a failure doubles from firstPause up to recheckInterval.
	firstPause = 500 * time.Millisecond
	// rewatchPause follows the end of a watch.
	rewatchPause = time.Second
)

// Watch takes an event only as a sign to read the head's version, and reads that now and then without
// a sign too. So a watch that fails, or skips events past a compaction, delays a change but cannot lose it.
func (e *etcd) Watch(ctx context.Context, log *slog.Logger, apply func(*directory.Directory)) {
	if e.stale != nil {
		log.Warn("started from the saved directory", "file", e.saveAt, "cause", e.stale)
	}
	watch := e.watchHead(ctx)
	defer func() { watch.stop() }()
	failure := e.stale
	unsaved := e.stale == nil
	var pause time.Duration
	for {
		e.saveIfChanged(log, unsaved)
		if ctx.Err() != nil {
			return
		}
		if failure == nil {
			pause = 0
			watch.await(ctx, e.recheck)
		} else {
			pause = min(max(2*pause, firstPause), e.recheck)
			watch.await(ctx, pause)
		}
		revisionBefore := e.revision
		d, err := e.refresh(ctx)
		unsaved = d != nil
		if d != nil {
			apply(d)
		}
		if ctx.Err() != nil {
			continue
		}
		if e.revision < revisionBefore {
			// The old watch waits for a revision that now lies in the future.
			log.Warn("etcd's revision has gone back, as after a restore; following what it holds now", "from", revisionBefore, "to", e.revision)
			watch.stop()
			watch = e.watchHead(ctx)
		}
		logOutcome(log, failure, err)
		failure = err
	}
}

func (e *etcd) saveIfChanged(log *slog.Logger, headChanged bool) {
	originsChanged := e.remote.takeChanged()
	if e.saveAt == "" || !headChanged && !originsChanged {
		return
	}
	if err := e.save(); err != nil {
		log.Warn("cannot save the directory; set `saved_directory` to a writable path", "cause", err)
	}
}

// logOutcome logs how a read has ended, if the one before ended otherwise.
func logOutcome(log *slog.Logger, before, now error) {
	switch {
	case now == nil && before != nil:
		log.Info("the directory can be read again")
	case now != nil && (before == nil || before.Error() != now.Error()):
		log.Warn("cannot read the directory; keeping the last one", "cause", now)
	}
}

// headWatch keeps one watch of the head open for as long as it can.
type headWatch struct {
	// signs receives when the head may have changed.
	signs  chan struct{}
	cancel context.CancelFunc
	ended  chan struct{}
}

func (e *etcd) watchHead(ctx context.Context) *headWatch {
	// A member without a leader hears of no change. With this it ends the watch, and the next goes to another.
	ctx, cancel := context.WithCancel(clientv3.WithRequireLeader(ctx))
	w := &headWatch{signs: make(chan struct{}, 1), cancel: cancel, ended: make(chan struct{})}
	go func() {
		defer close(w.ended)
		for ctx.Err() == nil {
			// The start of a watch is a sign too, which covers the time without one. So is a response that ends it.
			for range e.client.Watch(ctx, e.headKey(), clientv3.WithCreatedNotify()) {
				select {
				case w.signs <- struct{}{}:
				default:
				}
			}
			sleep(ctx, rewatchPause)
		}
	}()
	return w
}

// await returns at a sign, after the pause, or when ctx ends.
func (w *headWatch) await(ctx context.Context, pause time.Duration) {
	select {
	case <-w.signs:
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

func (w *headWatch) stop() {
	w.cancel()
	<-w.ended
}
