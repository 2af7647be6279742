package dirstore

import (
	"context"
	"encoding/json"
	"fmt"
	"os"

	"github.com/icdn-go/icdn/directory"
)

// A node holds all the origins if there are at most wholeLimit, and else looks them up.
const wholeLimit = 1024

// saved is the file from which a node can start while etcd is down.
type saved struct {
	Format   int                `json:"format"`
	Location string             `json:"prefix"`
	Head     head               `json:"head"`
	Whole    []directory.Origin `json:"origins,omitempty"`
	Known    map[string]record  `json:"remembered,omitempty"`
	// Outdated are the prefixes in Known that have not been read again since the head changed.
	Outdated map[string]bool `json:"outdated,omitempty"`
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
	d, err = e.adopt(last.Head, last.Whole)
	if err != nil {
		return nil, err
	}
	e.remote.restore(last.Known, last.Outdated)
	return d, nil
}

// refresh returns the directory if the head has changed, and else nil.
func (e *etcd) refresh(ctx context.Context) (*directory.Directory, error) {
	current, revision, err := e.readVersion(ctx)
	if revision != 0 {
		e.revision = revision
	}
	if err != nil {
		return nil, err
	}
	if e.loaded != nil && current == e.loaded.version {
		return nil, nil
	}
	h, whole, err := e.readDirectory(ctx, wholeLimit)
	if err != nil {
		return nil, err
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
	e.remote.follow(&h)
	return &d, nil
}

func (e *etcd) save() error {
	state := saved{Format: e.loaded.Format, Location: e.prefix, Head: *e.loaded, Whole: e.whole}
	state.Known, state.Outdated = e.remote.remembered()
	for _, known := range state.Known {
		state.Format = max(state.Format, known.Format) // a record may be older or newer than the head
	}
	text, _ := json.Marshal(state) // every field can be encoded
	return replaceFile(e.saveAt, text)
}
