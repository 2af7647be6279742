package dirstore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sync/errgroup"

	"github.com/icdn-go/icdn/directory"
)

// A transaction stays below etcd's default limits of 128 operations and 1.5 MiB.
const (
	maxTransaction      = 120
	maxTransactionBytes = 1 << 20
)

func (e *etcd) Pull(ctx context.Context) (*directory.Directory, error) {
	e.pulled = head{}
	e.pulledRecords = nil
	if _, _, err := e.readVersion(ctx); err != nil {
		return nil, err
	}
	h, origins, err := e.readDirectory(ctx, math.MaxInt)
	e.pulled = h
	if err != nil {
		return nil, err
	}
	d := h.Directory
	d.Origins = origins
	e.pulledRecords, _ = recordsOf(d.Origins)
	return &d, d.Check()
}

// recordsOf returns a generation's records by their keys within it, and the lengths of the prefixes.
func recordsOf(origins []directory.Origin) (records map[string]string, lengths []int) {
	records = map[string]string{markerKey: fmt.Sprintf(`{"format":%d}`, plainFormat)}
	sorted := slices.SortedFunc(slices.Values(origins), func(a, b directory.Origin) int { return a.Prefix.Compare(b.Prefix) })
	for i := range sorted {
		origin := &sorted[i]
		value, _ := json.Marshal(record{formatOf(origin), origin, i+1 < len(sorted) && sorted[i+1].Prefix.HasPrefix(origin.Prefix)}) // every field can be encoded
		text := string(value)
		records["origin"+origin.Prefix.String()] = text
		for _, host := range origin.Hosts() {
			records["host/"+host] = text
		}
		lengths = append(lengths, origin.Prefix.Len())
	}
	slices.Sort(lengths)
	return records, slices.Compact(lengths)
}

// Push makes a small change in one transaction. For a large one it writes a new generation beside the
// old and then turns the head to it, so nodes never see a part, wherever it is interrupted.
func (e *etcd) Push(ctx context.Context, d *directory.Directory) error {
	records, lengths := recordsOf(d.Origins)
	next := head{Format: plainFormat, Generation: e.pulled.Generation, Directory: *d, Origins: len(d.Origins), Lengths: lengths}
	next.Directory.Origins = nil
	next.KeyIndex = keyIndexFor(d)
	for i := range d.Origins {
		next.Format = max(next.Format, formatOf(&d.Origins[i]))
	}
	changes := e.changes(next.Generation, e.pulledRecords, records)
	// The changes must fit in one transaction together with the head.
	withHead := append(slices.Clip(changes), e.putHead(next))
	isSmall := next.Generation != "" && (len(changes) == 0 || len(transactionsOf(withHead)) == 1)
	if !isSmall {
		// A generation's name starts with the head that it is to replace.
		next.Generation = fmt.Sprintf("%020d-%s", e.pulled.changedAt, rand.Text()[:8])
		changes = nil
		if err := e.writeGeneration(ctx, next.Generation, records); err != nil {
			return fmt.Errorf("%w; the directory in force is unchanged", err)
		}
	}
	revision, err := e.commit(ctx, append(changes, e.putHead(next)))
	if errors.Is(err, errTooLarge) {
		if !isSmall {
			e.deleteGeneration(ctx, next.Generation)
		}
		return fmt.Errorf("%w; the %d nodes and the underlay are one value of %d bytes; the directory in force is unchanged",
			err, len(d.Nodes), len(e.putHead(next).ValueBytes()))
	}
	if err != nil {
		return err
	}
	e.sweep(ctx, next.Generation, revision)
	return nil
}

func (e *etcd) putHead(h head) clientv3.Op {
	value, _ := json.Marshal(h) // Every field can be encoded.
	return clientv3.OpPut(e.headKey(), string(value))
}

func (e *etcd) writeGeneration(ctx context.Context, generation string, records map[string]string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for _, batch := range transactionsOf(e.changes(generation, nil, records)) {
		group.Go(func() error {
			_, err := e.doWithin(ctx, transferTimeout, clientv3.OpTxn(nil, batch, nil))
			return err
		})
	}
	return group.Wait()
}

// commit makes writes that include the head's, unless that has changed since Pull. It returns the head's revision.
func (e *etcd) commit(ctx context.Context, writes []clientv3.Op) (revision int64, err error) {
	stamp := fmt.Sprintf(`{"format":%d,"push":%q}`, plainFormat, rand.Text())
	unchanged := []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(e.headKey()), "=", e.pulled.changedAt)}
	writes = append(writes, clientv3.OpPut(e.stampKey(), stamp))
	otherwise := []clientv3.Op{clientv3.OpGet(e.stampKey())}
	response, err := e.doWithin(ctx, transferTimeout, clientv3.OpTxn(unchanged, writes, otherwise))
	if err != nil {
		return 0, err
	}
	result := response.Txn()
	if result.Succeeded {
		return result.Header.Revision, nil
	}
	// If a reply was lost, the transaction has been sent again and has found its own change.
	if valueIn(result.Responses[0]) == stamp {
		return result.Responses[0].GetResponseRange().Kvs[0].ModRevision, nil
	}
	return 0, ErrChanged
}

func (e *etcd) changes(generation string, before, after map[string]string) (ops []clientv3.Op) {
	for _, key := range slices.Sorted(maps.Keys(after)) {
		if before[key] != after[key] {
			ops = append(ops, clientv3.OpPut(e.generationKey(generation)+key, after[key]))
		}
	}
	for key := range before {
		if after[key] == "" {
			ops = append(ops, clientv3.OpDelete(e.generationKey(generation)+key))
		}
	}
	return ops
}

// transactionsOf divides operations into batches that etcd accepts.
func transactionsOf(ops []clientv3.Op) (batches [][]clientv3.Op) {
	start, bytes := 0, 0
	for i, op := range ops {
		size := len(op.KeyBytes()) + len(op.ValueBytes())
		if i > start && (i-start == maxTransaction || bytes+size > maxTransactionBytes) {
			batches = append(batches, ops[start:i])
			start = i
			bytes = 0
		}
		bytes += size
	}
	return append(batches, ops[start:])
}

// sweep deletes the generations that were meant to replace an older head, but for the one in force.
// What it cannot delete, the next push does.
func (e *etcd) sweep(ctx context.Context, keep string, headRevision int64) {
	kept := e.generationKey(keep)
	later := fmt.Sprintf("%sg/%020d", e.prefix, headRevision)
	_, _ = e.do(ctx, clientv3.OpDelete(e.prefix+"g/", clientv3.WithRange(min(kept, later))))
	_, _ = e.do(ctx, clientv3.OpDelete(clientv3.GetPrefixRangeEnd(kept), clientv3.WithRange(later)))
	// Records that were copied from another cluster have its revisions in their names, which may lie ahead of this one's.
	if replaced := e.pulled.Generation; replaced != keep && e.generationKey(replaced) > later && replaced != "" {
		e.deleteGeneration(ctx, replaced)
	}
}

// deleteGeneration is for one that no head names. If it fails, the next push sweeps it up.
func (e *etcd) deleteGeneration(ctx context.Context, generation string) {
	_, _ = e.do(ctx, clientv3.OpDelete(e.generationKey(generation), clientv3.WithPrefix()))
}
