package e2e

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	yamlTag      = regexp.MustCompile(`yaml:"(\w+)`)
	routePattern = regexp.MustCompile(`"((?:GET|POST|PUT|PATCH|DELETE) /[^"{]*)`)
)

// recordSurface writes a release's surface. A program does not list its routes, so the candidates come
// from its source, and those that it answers are kept.
func recordSurface(out *lab, r release) {
	source := out.sourceOf(r)
	s := newSurface(out.T, out.programOf(r))
	tags := out.findInSource(source, "", yamlTag)
	for file := range readerOf {
		s.addKeysBelow(file, "", tags)
	}
	s.addAllButKeys(out.findInSource(source, "/admin/", routePattern))
	out.write(surfaceFile, "%s\n", strings.Join(slices.Sorted(maps.Keys(s.lines)), "\n"))
}

// mostOffered is where a program cuts off the list of keys that it offers in place of an unknown one.
const mostOffered = 40

// addKeysBelow adds the known keys that start with a prefix such as "" or "cache.". Trying all the tags
// of the source is slow, so that is done only where the program's own list may be cut off.
func (s *surface) addKeysBelow(file, prefix string, tags []string) {
	complaint := s.complaintAboutKeys(file, prefix+nonsense)
	if !strings.Contains(complaint, "unknown key") {
		return
	}
	candidates := offeredIn(complaint)
	if len(candidates) >= mostOffered {
		candidates = tags
	}
	for _, candidate := range candidates {
		if s.knowsKeys(file, prefix+candidate) {
			s.add("key", file, prefix+candidate)
			s.addKeysBelow(file, prefix+candidate+".", tags)
		}
	}
}

// findInSource returns the distinct texts that a pattern's group matches in the Go files, other than
// tests, whose paths contain pathPart.
func (l *lab) findInSource(folder, pathPart string, pattern *regexp.Regexp) []string {
	found := map[string]bool{}
	l.must(filepath.WalkDir(folder, func(path string, _ fs.DirEntry, err error) error {
		isSource := strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go")
		if err != nil || !isSource || !strings.Contains(path, pathPart) {
			return err
		}
		text, err := os.ReadFile(path)
		for _, match := range pattern.FindAllStringSubmatch(string(text), -1) {
			found[match[1]] = true
		}
		return err
	}))
	if len(found) == 0 {
		l.Fatalf("nothing in the release's source matches %s", pattern)
	}
	return slices.Sorted(maps.Keys(found))
}
