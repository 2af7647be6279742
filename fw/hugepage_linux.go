// Package hugepage asks the system to back large tables with huge pages, which saves page faults and
// TLB misses.
package hugepage

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// worthwhile is twice a huge page, so that at least one fits whatever the alignment.
const worthwhile = 4 << 20

// Advise is a hint for a slice's whole capacity. It does nothing for a small one.
func Advise[T any](table []T) {
	size := cap(table) * int(unsafe.Sizeof(*new(T)))
	if size < worthwhile {
		return
	}
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), size)
	toPage := int(-uintptr(unsafe.Pointer(&bytes[0])) % uintptr(os.Getpagesize()))
	_ = unix.Madvise(bytes[toPage:], unix.MADV_HUGEPAGE)
}
