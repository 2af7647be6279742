// Package testbed runs experiments on the daemon's own nodes, in virtual time or on loopback. Load a
// scenario, Run it, and read the Outcome. docs/testbed.md describes the scenarios' keys and the figures.
package testbed

import (
	"path/filepath"

	"github.com/icdn-go/icdn/internal/sim/experiment"
)

// Scenario is an experiment: a map, a workload and the strategies to compare. Only Load makes one.
// It must not be changed while it runs.
type Scenario struct {
	settings *experiment.Scenario
	// changes lists what differs from the loaded text, for the report.
	changes []string
}

// Names returns the names of the built-in scenarios, sorted.
func Names() []string { return experiment.Names() }

// Text returns the YAML of a built-in scenario, or else the content of the file at that path.
func Text(nameOrPath string) ([]byte, error) { return experiment.Text(nameOrPath) }

// Load reads a built-in scenario, or else the YAML file at that path.
func Load(nameOrPath string) (*Scenario, error) {
	settings, err := experiment.Load(nameOrPath)
	if err != nil {
		return nil, err
	}
	return &Scenario{settings: settings}, nil
}

// About returns the scenario's description.
func (s *Scenario) About() string { return s.settings.About }

// Set changes one key, given as KEY=VALUE with the value in YAML. Setting the swept key ends the sweep.
func (s *Scenario) Set(assignment string) error {
	err := s.settings.Set(assignment)
	if err != nil {
		return err
	}
	s.changes = append(s.changes, assignment)
	return nil
}

// UseTopology replaces the map with a GraphML, Mini-NDN or ndnSIM file, which Run reads. It forgets
// the settings that named the old map's sites.
func (s *Scenario) UseTopology(path string) {
	s.settings.UseTopology(path)
	s.changes = append(s.changes, "topology="+filepath.Base(path))
}

// Sweep makes Run repeat the scenario for each value of one key. It replaces any earlier sweep.
func (s *Scenario) Sweep(key string, values ...string) {
	s.settings.Sweep = experiment.Sweep{Key: key, Values: values}
}
