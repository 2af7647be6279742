package dirstore

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"time"

	"github.com/icdn-go/icdn/directory"
)

// pollInterval is how often a file is looked at. Polling, unlike notification, follows replaced links
// and works on every file system. A file is read once it has stayed the same for one interval.
const pollInterval = 250 * time.Millisecond

type file struct {
	path string
	read fs.FileInfo // when it was last read; nil if it was not there
}

func (f *file) stat() fs.FileInfo {
	info, _ := os.Stat(f.path) // reading it gives the error
	return info
}

func same(a, b fs.FileInfo) bool {
	if a == nil || b == nil {
		return a == b
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}

func (f *file) Load(context.Context) (*directory.Directory, error) {
	f.read = f.stat()
	return directory.Load(f.path)
}

func (f *file) Watch(ctx context.Context, log *slog.Logger, apply func(*directory.Directory)) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for before := f.read; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now := f.stat()
		if same(now, before) && !same(now, f.read) {
			if d, err := f.Load(ctx); err != nil {
				log.Error("the directory is not valid; keeping the old one", "cause", err)
			} else {
				apply(d)
			}
		}
		before = now
	}
}

func (f *file) Pull(ctx context.Context) (*directory.Directory, error) {
	d, err := f.Load(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		err = ErrEmpty
	}
	return d, err
}

// Push carries the old file's comments over, and keeps that file as <path>.bak since its layout is lost.
func (f *file) Push(_ context.Context, d *directory.Directory) error {
	text, err := YAML(d)
	if err != nil {
		return err
	} else if !same(f.stat(), f.read) {
		return ErrChanged
	}
	if old, err := os.ReadFile(f.path); err == nil {
		if err := replaceFile(f.path+".bak", old); err != nil {
			return err
		}
		text = withComments(text, old)
	}
	return replaceFile(f.path, text)
}

func (*file) Close() {}
