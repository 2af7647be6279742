package dirstore

import (
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

const (
	// Origins and absences are remembered apart, so that a scan of unknown names displaces no origin.
	maxKnown, maxAbsent = 2048, 4096
	// longestKey is that of a prefix that is worth asking for.
	longestKey = 1024
	// failurePause is how long nothing is asked after etcd has not answered.
	failurePause  = 2 * time.Second
	replacedPause = 50 * time.Millisecond
)

// remote looks origins up in etcd on demand. After a change of the head it goes on giving what it
// remembers until it has read each again, and it does the same while etcd is down.
type remote struct {
	store      *etcd
	maxLookups int
	refused    atomic.Uint64

	mu          sync.Mutex
	generation  string
	lengths     []int
	round       int // rises with each change of the head
	known       *simplelru.LRU[lookupKey, answer]
	absent      *simplelru.LRU[lookupKey, answer]
	asking      map[lookupKey]bool
	pausedUntil time.Time
	changed     bool
}

// lookupKey holds a host, or else the bytes of a prefix.
type lookupKey struct {
	isHost bool
	text   string
}

func (k lookupKey) String() string {
	if k.isHost {
		return "host/" + k.text
	}
	return "origin" + ndn.Name(k.text).String()
}

type answer struct {
	record
	round int
}

func newRemote(store *etcd, maxLookups int) *remote {
	r := &remote{store: store, maxLookups: maxLookups, asking: map[lookupKey]bool{}}
	r.known, _ = simplelru.NewLRU[lookupKey, answer](maxKnown, nil) // these fail only for a size below 1
	r.absent, _ = simplelru.NewLRU[lookupKey, answer](maxAbsent, nil)
	return r
}

func (r *remote) follow(generation string, lengths []int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.generation, r.lengths, r.pausedUntil = generation, lengths, time.Time{}
	r.round++
	r.absent.Purge()
}

// Lookup goes from the shortest prefix to the longest, and stops at an origin that has none below it.
// The usual name therefore costs etcd nothing once its origin is known.
func (r *remote) Lookup(name ndn.Name) (origin *directory.Origin, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	known = true
	rest, length := name, 0
	for _, want := range r.lengths {
		for ; length < want && len(rest) > 0; length++ {
			_, rest = rest.Cut()
		}
		if length < want {
			break
		}
		found, final := r.getLocked(lookupKey{text: string(name[:len(name)-len(rest)])})
		if known = known && final; found.Origin != nil {
			origin, known = found.Origin, true
		}
		if found.Origin != nil && !found.Nested {
			break
		}
	}
	return origin, known
}

func (r *remote) LookupHost(host string) (*directory.Origin, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	found, known := r.getLocked(lookupKey{true, host})
	return found.Origin, known
}

func (r *remote) getLocked(key lookupKey) (found record, known bool) {
	a, known := r.known.Get(key)
	if !known {
		a, known = r.absent.Get(key)
	}
	switch {
	case known && a.round == r.round, r.asking[key]:
		return a.record, known
	case len(r.asking) >= r.maxLookups:
		r.refused.Add(1)
		return a.record, true
	case len(key.text) > longestKey || time.Now().Before(r.pausedUntil):
		return a.record, true
	}
	r.asking[key] = true
	go r.ask(key, r.generation, r.round)
	return a.record, known
}

func (r *remote) ask(key lookupKey, generation string, round int) {
	e, fresh := r.store, answer{round: round}
	base := e.generationKey(generation)
	response, err := e.do(e.ctx, clientv3.OpTxn(nil, []clientv3.Op{clientv3.OpGet(base + key.String()), clientv3.OpGet(base + markerKey)}, nil))
	replaced := false
	if err == nil {
		replies := response.Txn().Responses
		if replaced = replies[1].GetResponseRange().Count == 0; replies[0].GetResponseRange().Count > 0 {
			err = decode(key.String(), replies[0].GetResponseRange().Kvs[0].Value, &fresh.record)
		}
	}
	if replaced {
		time.Sleep(replacedPause) // the new head is on its way; the caller asks again
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.asking, key)
	switch old, _ := r.known.Peek(key); {
	case err != nil:
		r.pausedUntil = time.Now().Add(failurePause)
	case replaced:
	case fresh.Origin == nil:
		r.changed = r.known.Remove(key) || r.changed
		r.absent.Add(key, fresh)
	case reflect.DeepEqual(old.record, fresh.record):
		r.known.Add(key, answer{old.record, round}) // the node knows an origin by its address in memory
	default:
		r.known.Add(key, fresh)
		r.changed = true
	}
}

func (r *remote) takeChanged() (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed, r.changed = r.changed, false
	return changed
}

// remembered returns the known origins by prefix.
func (r *remote) remembered() map[string]record {
	r.mu.Lock()
	defer r.mu.Unlock()
	records := map[string]record{}
	for _, a := range r.known.Values() {
		records[a.Origin.Prefix.String()] = a.record
	}
	return records
}

func (r *remote) restore(records map[string]record) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, known := range records {
		if known.Origin == nil {
			continue
		}
		r.known.Add(lookupKey{text: string(known.Origin.Prefix)}, answer{record: known})
		for _, host := range known.Origin.Hosts() {
			r.known.Add(lookupKey{true, host}, answer{record: known})
		}
	}
}

// RefusedLookups returns how often a directory's origins were not looked up because too many were under way.
func RefusedLookups(d *directory.Directory) uint64 {
	if r, ok := d.Remote.(*remote); ok {
		return r.refused.Load()
	}
	return 0
}
