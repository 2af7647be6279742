// Package dirstore keeps a CDN's directory in a YAML file or in etcd.
package dirstore

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/goccy/go-yaml"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/directory"
)

var (
	// ErrEmpty says that nothing has been pushed yet.
	ErrEmpty = errors.New("there is no directory there yet; load one with `icdnd directory push`")
	// ErrChanged refuses a push that would undo somebody else's.
	ErrChanged = errors.New("the directory was changed by somebody else meanwhile; try again")
)

// Store is where a directory lives.
type Store interface {
	// Load returns the directory for a node. A large one looks its origins up on demand.
	Load(ctx context.Context) (*directory.Directory, error)
	// Watch calls apply for each valid directory that follows the one loaded, until ctx ends.
	Watch(ctx context.Context, log *slog.Logger, apply func(*directory.Directory))
	// Pull returns the whole directory. Its error is ErrEmpty if there is none.
	Pull(ctx context.Context) (*directory.Directory, error)
	// Push replaces the directory that Pull last returned with a checked one, whole or not at all.
	Push(ctx context.Context, d *directory.Directory) error
	Close()
}

// IsEtcd reports whether a location is an etcd URL rather than a path.
func IsEtcd(location string) bool {
	location = strings.ToLower(location)
	return strings.HasPrefix(location, "etcd://") || strings.HasPrefix(location, "etcds://")
}

// Follower has the settings of a node that follows etcd.
type Follower struct {
	// SaveAt is the file for what it knows.
	SaveAt string
	// MaxLookups may be under way at once (128). A name beyond that has no origin for the moment.
	MaxLookups int
}

// Open does not wait for a connection.
func Open(location string, access Access, follower Follower) (Store, error) {
	if IsEtcd(location) {
		return openEtcd(location, access, follower)
	} else if strings.Contains(location, "://") {
		return nil, errors.New("a directory is a file, or etcd://HOST:PORT,.../PREFIX")
	}
	return &file{path: location}, nil
}

// YAML returns a directory as a file holds it, without the settings that are at their defaults.
func YAML(d *directory.Directory) ([]byte, error) {
	tidy, usual := *d, directory.Directory{Epoch: d.Epoch}
	_ = usual.Check() // for the defaults; it has no nodes
	if tidy.Heartbeat == usual.Heartbeat {
		tidy.Heartbeat = 0
	}
	if tidy.RPs == usual.RPs {
		tidy.RPs = 0
	}
	if tidy.Spread == usual.Spread {
		tidy.Spread = dht.Spread{}
	}
	return yaml.MarshalWithOptions(tidy, yaml.IndentSequence(true))
}

// replaceFile writes a file so that readers see the old one or the new.
func replaceFile(path string, content []byte) error {
	mode := os.FileMode(0o644)
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	if info, err := os.Stat(path); err == nil {
		mode = info.Mode().Perm()
	}
	temporary, err := os.CreateTemp(filepath.Dir(path), ".icdnd-*")
	if err != nil {
		return err
	}
	_, err = temporary.Write(content)
	if err = errors.Join(err, temporary.Chmod(mode), temporary.Sync(), temporary.Close()); err == nil {
		err = os.Rename(temporary.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temporary.Name()))
	}
	return nil
}
