//go:build !linux

package fw

// adviseHugePages does nothing on this system.
func adviseHugePages[T any]([]T) {}
