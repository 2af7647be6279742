package fw

const (
	blockSize      = 256
	blocksPerChunk = 1024
	chunkSize      = blocksPerChunk * blockSize
	// Once the arena has this many chunks, it gets as many at a time, to have them in huge pages.
	chunksPerSlab = 64
	// blockCost includes the block's link.
	blockCost = blockSize + 4
)

// arena keeps packets as chains of equal blocks in large pointer-free chunks. The garbage collector
// has nothing to scan, and any mix of sizes and any order of eviction leave no unusable gaps.
// Block 0 is never used.
type arena struct {
	chunks []*[chunkSize]byte
	next   []uint32
	free   uint32
}

func blocksFor(size int) int { return (size + blockSize - 1) / blockSize }

// put stores a packet and returns its first block.
func (a *arena) put(wire []byte) uint32 {
	var first, last uint32
	for range blocksFor(len(wire)) {
		block := a.takeBlock()
		if first == 0 {
			first = block
		} else {
			a.next[last] = block
		}
		last = block
	}
	a.next[last] = 0
	for block := first; len(wire) > 0; {
		var run []byte
		run, block = a.run(block)
		wire = wire[copy(run, wire):]
	}
	return first
}

func (a *arena) takeBlock() uint32 {
	if block := a.free; block != 0 {
		a.free = a.next[block]
		return block
	}
	block := max(len(a.next), 1)
	for len(a.next) <= block {
		a.next = append(a.next, 0)
	}
	if block/blocksPerChunk == len(a.chunks) {
		slab := make([][chunkSize]byte, max(min(len(a.chunks)/chunksPerSlab, 1)*chunksPerSlab, 1))
		adviseHugePages(slab)
		for i := range slab {
			a.chunks = append(a.chunks, &slab[i])
		}
	}
	return uint32(block)
}

// run returns the adjacent blocks of a chain from first on, and the block that follows them.
func (a *arena) run(first uint32) (bytes []byte, next uint32) {
	last := first
	for a.next[last] == last+1 && (last+1)%blocksPerChunk != 0 {
		last++
	}
	start, end := first%blocksPerChunk*blockSize, (last%blocksPerChunk+1)*blockSize
	return a.chunks[first/blocksPerChunk][start:end], a.next[last]
}

// get returns a packet: in place if its blocks are adjacent, else gathered into scratch.
func (a *arena) get(first uint32, size int, scratch *[]byte) []byte {
	run, next := a.run(first)
	if next == 0 {
		return run[:size]
	}
	*scratch = append((*scratch)[:0], run...)
	for next != 0 {
		run, next = a.run(next)
		*scratch = append(*scratch, run...)
	}
	return (*scratch)[:size]
}

// release frees a chain whole, so that the next packet of the same size gets adjacent blocks again.
func (a *arena) release(first uint32) {
	last := first
	for a.next[last] != 0 {
		last = a.next[last]
	}
	a.next[last], a.free = a.free, first
}
