package fw

import "time"

const (
	deadNonceLifetime = 6 * time.Second
	maxDeadNonces     = 1 << 18
)

// deadNonceList remembers the nonces of finished Interests, to catch a loop that outlasts its PIT entry.
type deadNonceList struct {
	expiries index[time.Duration]
	ring     []uint64 // the keys, oldest at head
	head     int
}

func deadNonceKey(name uint64, nonce uint32) uint64 { return mix(name, uint64(nonce)) }

func (l *deadNonceList) has(key uint64, now time.Duration) bool {
	for l.expiries.size > 0 && l.expiries.get(l.ring[l.head]) <= now {
		l.dropOldest()
	}
	return l.expiries.get(key) != 0
}

func (l *deadNonceList) dropOldest() {
	l.expiries.delete(l.ring[l.head])
	l.head = (l.head + 1) % len(l.ring)
}

func (l *deadNonceList) add(key uint64, now time.Duration) {
	if l.has(key, now) {
		return
	}
	switch size := l.expiries.size; size {
	case maxDeadNonces:
		l.dropOldest()
	case len(l.ring):
		grown := make([]uint64, max(64, 2*size))
		copy(grown[copy(grown, l.ring[l.head:]):], l.ring[:l.head])
		l.ring, l.head = grown, 0
	}
	l.ring[(l.head+l.expiries.size)%len(l.ring)] = key
	l.expiries.set(key, now+deadNonceLifetime)
}
