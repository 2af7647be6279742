// Package sim is the area of experiments in virtual time: simnet is the network, topology reads maps,
// experiment plays a scenario, report presents the outcome, and faults is the fault search.
//
// It may import daemon, for live runs and keys, and the areas below that.
package sim
