package dirstore

import (
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/verify"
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
	// lookupPatience is how long FindKeys expects an answer before it takes etcd to be unreachable.
	lookupPatience = time.Second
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
	keys        *keyIndex // nil if the head has none
	round       int       // rises with each change of the head
	known       *simplelru.LRU[lookupKey, answer]
	absent      *simplelru.LRU[lookupKey, answer]
	asking      map[lookupKey]time.Time // since when
	pausedUntil time.Time
	failing     bool // etcd did not answer the latest look-up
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
	r := &remote{store: store, maxLookups: maxLookups, asking: map[lookupKey]time.Time{}}
	r.known, _ = simplelru.NewLRU[lookupKey, answer](maxKnown, nil) // these fail only for a size below 1
	r.absent, _ = simplelru.NewLRU[lookupKey, answer](maxAbsent, nil)
	return r
}

func (r *remote) follow(h *head) {
	keys := decodeKeyIndex(h.KeyIndex)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.generation = h.Generation
	r.lengths = h.Lengths
	r.keys = keys
	r.pausedUntil = time.Time{}
	r.failing = false
	r.round++
	r.absent.Purge()
}

// Lookup counts an origin as known to be absent if etcd cannot be asked, so that Interests do not wait.
func (r *remote) Lookup(name ndn.Name) (origin *directory.Origin, known bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	origin, state := r.lookupLocked(name)
	return origin, !state.awaited
}

// FindKeys returns the origin whose keys apply to a name. It needs etcd only if the head's index puts the
// name under a prefix with keys, or if there is no index.
func (r *remote) FindKeys(name ndn.Name) (*directory.Origin, verify.Certainty) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.keys == nil || len(r.lengths) == 0 {
		origin, state := r.lookupLocked(name)
		return origin, state.certainty
	}
	prefix, isKeyed := r.keys.longestKeyed(name, r.lengths[len(r.lengths)-1])
	if !isKeyed {
		return nil, verify.Certain
	}
	origin, state := r.lookupLocked(name)
	if state.certainty == verify.Unreachable && r.keys.confirms(origin, prefix) {
		// All that etcd could add is a longer prefix without keys, so these keys let nothing wrong through.
		return origin, verify.Certain
	}
	return origin, state.certainty
}

// ListsKey reports whether the head's index has a key.
func (r *remote) ListsKey(key verify.KeyDigest) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.keys != nil && r.keys.listed[key]
}

// lookupState is how far a look-up has come.
type lookupState struct {
	// awaited is true if nothing is remembered and etcd is being asked.
	awaited   bool
	certainty verify.Certainty
}

// lookupLocked goes from the shortest prefix to the longest, and stops at an origin that has none below it.
// The usual name therefore costs etcd nothing once its origin is known.
func (r *remote) lookupLocked(name ndn.Name) (origin *directory.Origin, state lookupState) {
	rest, length := name, 0
	for _, want := range r.lengths {
		for ; length < want && len(rest) > 0; length++ {
			_, rest = rest.Cut()
		}
		if length < want {
			break
		}
		found, step := r.getLocked(lookupKey{text: string(name[:len(name)-len(rest)])})
		if found.Origin == nil {
			state.awaited = state.awaited || step.awaited
			state.certainty = max(state.certainty, step.certainty)
			continue
		}
		origin, state = found.Origin, step
		if !found.Nested {
			break
		}
	}
	return origin, state
}

func (r *remote) LookupHost(host string) (*directory.Origin, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	found, state := r.getLocked(lookupKey{true, host})
	return found.Origin, !state.awaited
}

// getLocked returns what is remembered of a key, and asks etcd unless that is up to date. A record from
// before a change of the head may lack a key that has been added. So it still routes Interests, but is not certain.
func (r *remote) getLocked(key lookupKey) (found record, state lookupState) {
	a, remembered := r.known.Get(key)
	if !remembered {
		a, remembered = r.absent.Get(key)
	}
	if remembered && a.round == r.round || len(key.text) > longestKey {
		return a.record, lookupState{}
	}
	since, asking := r.startAskingLocked(key)
	state.awaited = asking && !remembered
	state.certainty = verify.Unreachable
	if asking && !r.failing && time.Since(since) < lookupPatience {
		state.certainty = verify.Asking
	}
	return a.record, state
}

// startAskingLocked reports whether etcd is now being asked for a key, and since when.
func (r *remote) startAskingLocked(key lookupKey) (since time.Time, asking bool) {
	since, asking = r.asking[key]
	switch {
	case asking:
		return since, true
	case len(r.asking) >= r.maxLookups:
		r.refused.Add(1)
		return since, false
	case time.Now().Before(r.pausedUntil):
		return since, false
	}
	// Only this copy outlives the call, so that a look-up which is answered from memory need not allocate.
	kept := lookupKey{isHost: key.isHost, text: strings.Clone(key.text)}
	since = time.Now()
	r.asking[kept] = since
	go r.ask(kept, r.generation, r.round)
	return since, true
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
	r.failing = err != nil
	switch old, _ := r.known.Peek(key); {
	case err != nil:
		r.pausedUntil = time.Now().Add(failurePause)
	case replaced:
	case fresh.Origin == nil:
		r.changed = r.known.Remove(key) || r.changed
		r.absent.Add(key, fresh)
	case reflect.DeepEqual(old.record, fresh.record):
		r.changed = r.changed || r.keys == nil      // without an index, the saved copy has to say that it is up to date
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

// remembered returns the known origins by prefix, and which of them were read before the head last changed.
func (r *remote) remembered() (records map[string]record, outdated map[string]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	latest := map[string]answer{}
	for _, a := range r.known.Values() {
		prefix := a.Origin.Prefix.String()
		if a.round >= latest[prefix].round { // an origin is also known by its hosts
			latest[prefix] = a
		}
	}
	records = map[string]record{}
	outdated = map[string]bool{}
	for prefix, a := range latest {
		records[prefix] = a.record
		if a.round != r.round {
			outdated[prefix] = true
		}
	}
	return records, outdated
}

// restore takes what remembered has returned, after follow has been given the head of that time.
func (r *remote) restore(records map[string]record, outdated map[string]bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for prefix, known := range records {
		if known.Origin == nil {
			continue
		}
		restored := answer{record: known, round: r.round}
		if outdated[prefix] {
			restored.round--
		}
		r.known.Add(lookupKey{text: string(known.Origin.Prefix)}, restored)
		for _, host := range known.Origin.Hosts() {
			r.known.Add(lookupKey{true, host}, restored)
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
