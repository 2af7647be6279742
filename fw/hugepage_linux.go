package fw

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// minHugeTable is twice a huge page, so that at least one fits whatever the alignment.
const minHugeTable = 4 << 20

// adviseHugePages asks the system to back a slice's whole capacity with huge pages, which saves page
// faults and TLB misses. It does nothing for a small slice.
func adviseHugePages[T any](table []T) {
	size := cap(table) * int(unsafe.Sizeof(*new(T)))
	if size < minHugeTable {
		return
	}
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(table))), size)
	toPage := int(-uintptr(unsafe.Pointer(&bytes[0])) % uintptr(unix.Getpagesize()))
	_ = unix.Madvise(bytes[toPage:], unix.MADV_HUGEPAGE)
}
