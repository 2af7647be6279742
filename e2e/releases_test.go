package e2e

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

const releasesFolder = "testdata/releases"

var record = flag.Bool("record", false, "write the test data of each release that has none yet")

// release is a commit or tag that today's code must stay compatible with.
type release string

// forEachRelease runs a subtest for each line of the list of releases.
func forEachRelease(t *testing.T, test func(t *testing.T, r release)) {
	list, err := os.ReadFile(filepath.Join(releasesFolder, "list"))
	if err != nil {
		t.Fatal(err)
	}
	count := 0
	for line := range strings.Lines(string(list)) {
		name := strings.TrimSpace(line)
		if name == "" || strings.HasPrefix(name, "#") {
			continue
		}
		count++
		t.Run(name, func(t *testing.T) { test(t, release(name)) })
	}
	if count == 0 {
		t.Fatal("the list names no release")
	}
}

// folder returns where the release's test data is kept.
func (r release) folder() string { return filepath.Join(releasesFolder, string(r)) }

// labWithDataOf returns a lab that starts with a copy of a release's test data.
func labWithDataOf(t *testing.T, r release) *lab {
	l := newLab(t)
	if err := os.CopyFS(l.dir, os.DirFS(r.folder())); err != nil {
		t.Fatalf("%v; `go test ./e2e -run RecordReleases -record` writes a release's test data", err)
	}
	return l
}

// runIn runs a program in a folder outside the lab, with the caller's own environment.
func (l *lab) runIn(folder string, args ...string) {
	l.Helper()
	cmd := exec.CommandContext(l.Context(), args[0], args[1:]...)
	cmd.Dir = folder
	output, err := cmd.CombinedOutput()
	if err != nil {
		l.Fatalf("%q: %v\n%s", args, err, output)
	}
}

// commitOf returns a release's full hash. Without the history it skips the test, or fails it in CI.
func (l *lab) commitOf(r release) string {
	l.Helper()
	hash, err := exec.CommandContext(l.Context(), "git", "rev-parse", "--verify", string(r)+"^{commit}").Output()
	if err != nil && os.Getenv("CI") != "" {
		l.Fatalf("CI needs a clone whose history has release %s: %v", r, err)
	}
	if err != nil {
		l.Skipf("this needs git, and a clone whose history has release %s: %v", r, err)
	}
	return strings.TrimSpace(string(hash))
}

// sourceOf unpacks a release from the history and returns the folder.
func (l *lab) sourceOf(r release) string {
	l.Helper()
	folder := l.TempDir()
	archive := filepath.Join(folder, "source.tar")
	l.runIn("..", "git", "archive", "--output", archive, l.commitOf(r))
	l.runIn(folder, "tar", "-xf", archive)
	return folder
}

// programOf returns the path of a release's icdnd. A commit never changes, so the build is kept in the
// user's cache folder for later runs.
func (l *lab) programOf(r release) string {
	l.Helper()
	cache, err := os.UserCacheDir()
	l.must(err)
	build := strings.Join([]string{l.commitOf(r), runtime.GOOS, runtime.GOARCH}, "-")
	program := filepath.Join(cache, "icdn-releases", build, "icdnd")
	if _, err := os.Stat(program); err == nil {
		return program
	}

	// The rename keeps another run of the tests from finding half a file.
	l.must(os.MkdirAll(filepath.Dir(program), 0o755))
	partial, err := os.CreateTemp(filepath.Dir(program), "partial")
	l.must(err)
	l.must(partial.Close())
	defer os.Remove(partial.Name())
	l.runIn(l.sourceOf(r), "go", "build", "-buildvcs=false", "-o", partial.Name(), "./cmd/icdnd")
	l.must(os.Rename(partial.Name(), program))
	return program
}

// TestRecordReleases has each new release's own icdnd write its test data. Data that exists is never rewritten.
func TestRecordReleases(t *testing.T) {
	if !*record {
		t.Skip("give -record after adding a release to the list")
	}
	forEachRelease(t, func(t *testing.T, r release) {
		if _, err := os.Stat(r.folder()); err == nil {
			t.Skip("it has its test data")
		}
		out := newLab(t)
		recordFiles(out, r)
		recordSurface(out, r)
		if !t.Failed() {
			out.must(os.CopyFS(r.folder(), os.DirFS(out.dir)))
		}
	})
}
