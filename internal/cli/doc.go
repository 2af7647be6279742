// Package cli is the icdnd command line. Results go to standard output, progress and logs to standard
// error. Below it, demo runs a small CDN on loopback and bench loads a forwarder.
//
// It is the top area, and may import every other one.
package cli
