package demo

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/ndn"
)

const (
	tourFiles = 3
	// tourFileLimit keeps the tour short, and lets all its files be hot together.
	tourFileLimit  = 8 << 20
	maxFilesListed = 10000
)

func (n *Network) writeSamples() error {
	n.folder = filepath.Join(n.scratch, "samples")
	noise := rand.NewChaCha8([32]byte{})
	err := os.Mkdir(n.folder, 0o755)
	for name, size := range map[string]int{"small.bin": 20_000, "medium.bin": 600_000, "large.bin": 5_000_000} {
		content := make([]byte, size)
		_, _ = noise.Read(content) // never fails
		err = errors.Join(err, os.WriteFile(filepath.Join(n.folder, name), content, 0o644))
	}
	return err
}

// chooseFiles picks for the tour the largest readable files within the limit or, if there is none, the smallest.
func (n *Network) chooseFiles() error {
	if n.folder == "" {
		if err := n.writeSamples(); err != nil {
			return err
		}
	}
	if info, err := os.Stat(n.folder); err != nil {
		return err
	} else if !info.IsDir() {
		return fmt.Errorf("%s is a file; give the demo a folder", n.folder)
	}
	sizes := map[string]int64{}
	_ = fs.WalkDir(os.DirFS(n.folder), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case len(n.files) == maxFilesListed:
			return fs.SkipAll
		case err != nil || path == ".":
		case strings.HasPrefix(entry.Name(), ".") && entry.IsDir():
			return fs.SkipDir
		case entry.Type().IsRegular():
			if file, err := os.Open(filepath.Join(n.folder, path)); err == nil {
				sizes[path], _ = file.Seek(0, io.SeekEnd)
				n.files = append(n.files, path)
				_ = file.Close()
			}
		}
		return nil //nolint:nilerr // what cannot be read is left out
	})
	if len(n.files) == 0 {
		return fmt.Errorf("%s holds no readable file; give another folder, or none for a sample", n.folder)
	}
	slices.SortStableFunc(n.files, func(a, b string) int { return cmp.Compare(sizes[b], sizes[a]) })
	first := slices.IndexFunc(n.files, func(path string) bool { return sizes[path] <= tourFileLimit })
	if first < 0 {
		first = len(n.files) - 1
	}
	n.files = n.files[first:min(first+tourFiles, len(n.files))]
	return nil
}

func nameOf(path string) ndn.Name {
	name := ndn.Name(prefix)
	for part := range strings.SplitSeq(path, "/") {
		name = name.Append(ndn.Generic(part))
	}
	return name
}

// Example returns the name of something that is served.
func (n *Network) Example() ndn.Name {
	if n.website != nil {
		return nameOf(strings.TrimPrefix(n.website.Path, "/"))
	}
	return nameOf(n.files[0])
}
