package fw

// PacketCounters count network packets, on one face or on all.
type PacketCounters struct {
	InInterests, InData, InNacks    uint64
	OutInterests, OutData, OutNacks uint64
}

// Counters are an engine's totals since its start and the present sizes of its tables.
type Counters struct {
	PacketCounters
	Satisfied, Unsatisfied uint64
	CacheHits, CacheMisses uint64
	// Originated counts the Interests that strategies made, and Unread the Data fetched by them
	// that nobody else has asked for, whether evicted or still stored.
	Originated, Unread uint64
	PluginPanics       uint64

	FIBEntries, PITEntries, CachePackets int
	CacheBytes                           int64

	drops [len(dropNames)]uint64
}

// Drop is a reason for which a packet was discarded or refused.
type Drop uint8

// The reasons. The host counts those that arise outside the engine.
const (
	DropMalformed Drop = iota
	DropScope
	DropHopLimit
	DropLoop
	DropUnsolicited
	DropPITFull
	DropQueueFull
	DropReassembly
	DropFaceLimit
	DropSignature
	DropOriginatedLimit
	DropLifetime // the Interest is kept, but for less time than it asks
	DropNotAllowed
	DropUDPLimit
	DropCheckLimit
)

var dropNames = [...]string{
	"malformed", "scope", "hop_limit", "loop", "unsolicited", "pit_full", "queue_full", "reassembly", "face_limit",
	"signature", "prefetch_limit", "lifetime_cut", "not_allowed", "udp_limit", "check_limit",
}

func (d Drop) String() string { return dropNames[d] }

// Drops returns the count for every reason.
func (c *Counters) Drops() map[Drop]uint64 {
	drops := make(map[Drop]uint64, len(c.drops))
	for reason, count := range c.drops {
		drops[Drop(reason)] = count
	}
	return drops
}

// CountDrop records a discarded packet.
func (e *Engine) CountDrop(reason Drop) { e.counters.drops[reason]++ }

// Counters returns a snapshot.
func (e *Engine) Counters() Counters {
	c := e.counters
	c.FIBEntries, c.PITEntries = e.fib.size, e.pit.size
	c.CachePackets, c.CacheBytes = e.store.packets, e.store.used
	return c
}
