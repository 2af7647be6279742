package links

import (
	"fmt"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/internal/cli/bench/emulator"
)

// loopback is the name of the path for a row that does not cross the emulated link.
const loopback = "loopback"

// group has the cells that are compared with each other, and so are measured in turn.
type group []*Cell

func checkNames(flag string, given, known []string) error {
	for _, name := range given {
		if !slices.Contains(known, name) {
			return fmt.Errorf("%s: %q is not one of %s", flag, name, strings.Join(known, ", "))
		}
	}
	return nil
}

// entry is a row with one of its contenders.
type entry struct {
	row       *row
	contender contender
}

// plan returns the cells to measure, and a note for each program that is wanted and not installed.
func plan(o Options, installed func(program string) bool) (groups []group, notes []string) {
	var entries []entry
	for _, e := range selectEntries(o) {
		programs := slices.Concat(e.contender.programs, e.row.programs)
		missing := slices.IndexFunc(programs, func(program string) bool { return !installed(program) })
		if missing < 0 {
			entries = append(entries, e)
			continue
		}
		note := fmt.Sprintf("%s is not on PATH, so the cells that need it are skipped.", programs[missing])
		if !slices.Contains(notes, note) {
			notes = append(notes, note)
		}
	}
	for _, r := range rows {
		if r.onLoopback {
			// The link is there for its namespace, and carries nothing.
			groups = append(groups, newGroup(entries, r, emulator.Path{Mbps: 1}, loopback))
			continue
		}
		for i, path := range o.Paths {
			if slices.Index(o.Paths, path) == i {
				groups = append(groups, newGroup(entries, r, path, path.String()))
			}
		}
	}
	return slices.DeleteFunc(groups, func(g group) bool { return len(g) == 0 }), notes
}

// selectEntries pairs the chosen rows with those of the chosen contenders that take part in them.
func selectEntries(o Options) (entries []entry) {
	add := func(r *row, c contender) {
		listed := slices.ContainsFunc(entries, func(e entry) bool { return e.row == r && e.contender.name == c.name })
		if !listed {
			entries = append(entries, entry{r, c})
		}
	}
	for _, r := range rows {
		if !slices.Contains(o.Rows, r.name) {
			continue
		}
		for _, c := range selectContenders(o) {
			if !c.rival {
				add(r, c)
			} else if slices.Contains(r.rivals, c.name) {
				add(r.rowOfRivals(), c)
			}
		}
	}
	return entries
}

// newGroup returns the cells that are compared with the rivals in a row.
func newGroup(entries []entry, r *row, path emulator.Path, pathName string) (cells group) {
	for _, e := range entries {
		if e.row.rowOfRivals() == r {
			cells = append(cells, &Cell{
				Row: e.row.name, Path: pathName, Contender: e.contender.name, Unit: e.row.unit,
				entry: e, path: path,
			})
		}
	}
	return cells
}
