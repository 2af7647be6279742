package dirstore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"maps"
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
	h, err := e.readHead(ctx)
	if e.pulled, e.pulledRecords = h, nil; err != nil {
		return nil, err
	}
	d := h.Directory
	if d.Origins, err = e.readOrigins(ctx, h); err != nil {
		return nil, err
	}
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
	for i := range d.Origins {
		next.Format = max(next.Format, formatOf(&d.Origins[i]))
	}
	changes := e.changes(next.Generation, e.pulledRecords, records)
	if next.Generation == "" || len(transactionsOf(changes)) > 1 {
		// A generation's name starts with the head that it is to replace.
		next.Generation = fmt.Sprintf("%020d-%s", e.pulled.changedAt, rand.Text()[:8])
		group, ctx := errgroup.WithContext(ctx)
		group.SetLimit(8)
		for _, batch := range transactionsOf(e.changes(next.Generation, nil, records)) {
			group.Go(func() error { _, err := e.do(ctx, clientv3.OpTxn(nil, batch, nil)); return err })
		}
		if changes = nil; group.Wait() != nil {
			return fmt.Errorf("%w; the directory in force is unchanged", group.Wait())
		}
	}
	value, _ := json.Marshal(next) // every field can be encoded
	unchanged := clientv3.Compare(clientv3.ModRevision(e.headKey()), "=", e.pulled.changedAt)
	response, err := e.do(ctx, clientv3.OpTxn([]clientv3.Cmp{unchanged}, append(changes, clientv3.OpPut(e.headKey(), string(value))), nil))
	if err != nil {
		return err
	} else if !response.Txn().Succeeded {
		return ErrChanged
	}
	e.sweep(ctx, next.Generation, response.Txn().Header.Revision)
	return nil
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
	_, _ = e.do(ctx, clientv3.OpDelete(e.prefix+"g/", clientv3.WithRange(kept)))
	_, _ = e.do(ctx, clientv3.OpDelete(clientv3.GetPrefixRangeEnd(kept), clientv3.WithRange(fmt.Sprintf("%sg/%020d", e.prefix, headRevision))))
}
