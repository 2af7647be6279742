package dirstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
)

const (
	// A node holds all the origins if there are at most wholeLimit, and else looks them up.
	wholeLimit = 1024
	// recheckInterval is how often the head is read although the watch has said nothing.
	recheckInterval = 5 * time.Second
	retryInterval   = 500 * time.Millisecond
)

// saved is the file from which a node can start while etcd is down.
type saved struct {
	Format   int                `json:"format"`
	Location string             `json:"prefix"`
	Head     head               `json:"head"`
	Whole    []directory.Origin `json:"origins,omitempty"`
	Known    map[string]record  `json:"remembered,omitempty"`
}

func (e *etcd) Load(ctx context.Context) (*directory.Directory, error) {
	d, err := e.refresh(ctx)
	if err == nil || e.saveAt == "" {
		return d, err
	}
	var last saved
	text, readErr := os.ReadFile(e.saveAt)
	if readErr != nil || decode(e.saveAt, text, &last) != nil || last.Location != e.prefix {
		return nil, fmt.Errorf("%w; and %s holds no saved copy", err, e.saveAt)
	}
	e.stale = err
	e.remote.restore(last.Known)
	return e.adopt(last.Head, last.Whole)
}

// refresh returns the directory if the head has changed, and else nil.
func (e *etcd) refresh(ctx context.Context) (*directory.Directory, error) {
	h, err := e.readHead(ctx)
	if err != nil {
		return nil, err
	} else if e.loaded != nil && h.changedAt == e.loaded.changedAt && h.Generation == e.loaded.Generation {
		e.loaded.readAt = h.readAt
		return nil, nil
	}
	var whole []directory.Origin
	if h.Origins <= wholeLimit {
		if whole, err = e.readOrigins(ctx, h); err != nil {
			return nil, err
		}
	}
	return e.adopt(h, whole)
}

func (e *etcd) adopt(h head, whole []directory.Origin) (*directory.Directory, error) {
	d := h.Directory
	if d.Origins = whole; h.Origins > wholeLimit {
		d.Remote = e.remote
	}
	if err := d.Check(); err != nil {
		return nil, fmt.Errorf("%s holds a directory that is not valid: %w", e.location, err)
	}
	e.loaded, e.whole = &h, whole
	e.remote.follow(h.Generation, h.Lengths)
	return &d, nil
}

func (e *etcd) save() error {
	state := saved{Format: e.loaded.Format, Location: e.prefix, Head: *e.loaded, Whole: e.whole, Known: e.remote.remembered()}
	for _, known := range state.Known {
		state.Format = max(state.Format, known.Format) // a record may be older or newer than the head
	}
	text, _ := json.Marshal(state) // every field can be encoded
	return replaceFile(e.saveAt, text)
}

// Watch reads the head anew after every event and every failure, a compaction included, so it cannot
// miss a change.
func (e *etcd) Watch(ctx context.Context, log *slog.Logger, apply func(*directory.Directory)) {
	if e.stale != nil {
		log.Warn("started from the saved directory", "file", e.saveAt, "cause", e.stale)
	}
	unsaved, failing := e.stale == nil, e.stale != nil
	for {
		if e.saveAt != "" && (e.remote.takeChanged() || unsaved) {
			if err := e.save(); err != nil {
				log.Warn("cannot save the directory; set `saved_directory` to a writable path", "cause", err)
			}
		}
		if ctx.Err() != nil {
			return
		}
		e.awaitChange(ctx, failing)
		d, err := e.refresh(ctx)
		switch unsaved = d != nil; {
		case ctx.Err() != nil:
		case err != nil && !failing:
			log.Warn("cannot read the directory; keeping the last one", "cause", err)
		case err == nil && failing:
			log.Info("the directory can be read again")
		}
		if failing = err != nil; d != nil {
			apply(d)
		}
	}
}

func (e *etcd) awaitChange(ctx context.Context, failing bool) {
	ctx, cancel := context.WithTimeout(clientv3.WithRequireLeader(ctx), recheckInterval)
	defer cancel()
	if client, err := e.connect(); err == nil && !failing {
		events := <-client.Watch(ctx, e.headKey(), clientv3.WithRev(e.loaded.readAt+1))
		if len(events.Events) > 0 || errors.Is(ctx.Err(), context.DeadlineExceeded) {
			return
		}
	}
	select {
	case <-ctx.Done():
	case <-time.After(retryInterval):
	}
}
