//go:build !linux

// Package hugepage asks the system to back large tables with huge pages, where it can.
package hugepage

// Advise does nothing on this system.
func Advise[T any]([]T) {}
