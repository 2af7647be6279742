package dirstore

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
)

// The records under the URL's prefix are JSON, and each has a format:
//
//	head                         the settings and nodes, and which generation holds the origins
//	stamp                        a random value that changes with the head
//	g/<generation>/origin/<URI>  one origin, by its prefix
//	g/<generation>/host/<host>   the same again, for its host and each alias
//	g/<generation>/present       tells a generation that lacks an origin from one that has been deleted
//
// Every change rewrites the head, so that is all that nodes watch.
const (
	markerKey       = "present"
	pageSize        = 2000
	maxReadAttempts = 3
)

// Everything is written in the lowest format that can hold it, since a node refuses a format that it does not know
// but skips a key that it does not know.
const (
	plainFormat = 1
	// siteFormat adds an origin's aliases, backups, origin_host and rules. If any origin has it, so does the head:
	// a node that reads only plainFormat logs a head that it refuses, but not a record that it has looked up.
	siteFormat = 2
)

func formatOf(origin *directory.Origin) int {
	if len(origin.Aliases) > 0 || len(origin.Backups) > 0 || origin.OriginHost != "" || len(origin.Rules) > 0 {
		return siteFormat
	}
	return plainFormat
}

type head struct {
	Format     int                 `json:"format"`
	Generation string              `json:"generation"`
	Directory  directory.Directory `json:"directory"` // without origins
	Origins    int                 `json:"origins"`
	// Lengths are the distinct numbers of components among the origins' prefixes, in rising order.
	Lengths []int `json:"prefix_lengths"`
	// KeyIndex is from encodeKeyIndex. It is nil if nodes hold the origins whole, if those have too many keys, or
	// if an older icdnd has pushed. Being in the head, it cannot outlive the origins that it describes.
	KeyIndex []byte `json:"key_index,omitzero"`

	version
	readAt int64 // etcd's revision
}

// version tells one push from another. The revision alone does not, since a cluster that is restored from
// a snapshot gives the same revisions out again.
type version struct {
	changedAt int64
	// stamp is empty, or left from an earlier push, if an older icdnd has pushed.
	stamp string
}

type record struct {
	Format int               `json:"format"`
	Origin *directory.Origin `json:"origin"`
	// Nested is true if another origin's prefix starts with this one's.
	Nested bool `json:"nested,omitempty"`
}

func decode(key string, value []byte, into any) error {
	var stamp struct{ Format int }
	if err := json.Unmarshal(value, &stamp); err == nil && (stamp.Format < plainFormat || stamp.Format > siteFormat) {
		return fmt.Errorf("%s has format %d, and this icdnd reads formats %d to %d; upgrade it", key, stamp.Format, plainFormat, siteFormat)
	} else if err := json.Unmarshal(value, into); err != nil {
		return fmt.Errorf("%s is damaged: %w", key, err)
	}
	if r, isRecord := into.(*record); isRecord && r.Origin == nil {
		return fmt.Errorf("%s is damaged: it holds no origin", key)
	}
	if h, isHead := into.(*head); isHead && h.Generation == "" {
		return fmt.Errorf("%s is damaged: it has format %d but names no generation", key, h.Format)
	}
	return nil
}

type etcd struct {
	location, prefix string
	client           *clientv3.Client
	recheck          time.Duration
	ctx              context.Context // ends at Close
	cancel           context.CancelFunc

	// What Pull last saw.
	pulled        head
	pulledRecords map[string]string

	// What Load last saw.
	loaded   *head
	revision int64 // the cluster's
	whole    []directory.Origin
	remote   *remote
	saveAt   string
	stale    error // why the saved copy was used
}

func openEtcd(location string, access Access, follower Follower) (Store, error) {
	scheme, rest, _ := strings.Cut(location, "://")
	hosts, prefix, _ := strings.Cut(rest, "/")
	if prefix = strings.Trim(prefix, "/"); hosts == "" || prefix == "" || strings.Contains(hosts, "@") {
		return nil, errors.New("want etcd://HOST:PORT,.../PREFIX, with any user given apart from it")
	}
	endpoints := strings.Split(hosts, ",")
	for i, host := range endpoints {
		if !strings.Contains(host, ":") || strings.HasSuffix(host, "]") {
			endpoints[i] += ":2379"
		}
	}
	config, err := access.clientConfig(endpoints, strings.EqualFold(scheme, "etcds"))
	if err != nil {
		return nil, err
	}
	e := &etcd{location: location, prefix: "/" + prefix + "/", recheck: recheckInterval, saveAt: follower.SaveAt}
	e.remote = newRemote(e, cmp.Or(follower.MaxLookups, 128))
	e.ctx, e.cancel = context.WithCancel(context.Background())
	config.Context = e.ctx
	e.client, err = clientv3.New(config) // It connects at the first call.
	if err != nil {
		e.cancel()
		return nil, e.explain(err)
	}
	return e, nil
}

func (e *etcd) headKey() string { return e.prefix + "head" }

func (e *etcd) stampKey() string { return e.prefix + "stamp" }

func (e *etcd) generationKey(generation string) string { return e.prefix + "g/" + generation + "/" }

// readVersion returns the head's version and the cluster's revision, without the cost of reading the head.
// The revision is valid with ErrEmpty too.
func (e *etcd) readVersion(ctx context.Context) (v version, revision int64, err error) {
	reads := []clientv3.Op{clientv3.OpGet(e.headKey(), clientv3.WithKeysOnly()), clientv3.OpGet(e.stampKey())}
	response, err := e.do(ctx, clientv3.OpTxn(nil, reads, nil))
	if err != nil {
		return v, 0, err
	}
	v, err = versionIn(response.Txn().Responses)
	return v, response.Txn().Header.Revision, err
}

// versionIn takes the replies to reads of the head and the stamp.
func versionIn(replies []*etcdserverpb.ResponseOp) (version, error) {
	heads := replies[0].GetResponseRange().Kvs
	if len(heads) == 0 {
		return version{}, ErrEmpty
	}
	return version{changedAt: heads[0].ModRevision, stamp: valueIn(replies[1])}, nil
}

// valueIn returns what a read of one key has found, or "".
func valueIn(reply *etcdserverpb.ResponseOp) string {
	found := reply.GetResponseRange().Kvs
	if len(found) == 0 {
		return ""
	}
	return string(found[0].Value)
}

// readHead may wait long, so it follows a readVersion that has shown that etcd answers.
func (e *etcd) readHead(ctx context.Context) (h head, err error) {
	reads := []clientv3.Op{clientv3.OpGet(e.headKey()), clientv3.OpGet(e.stampKey())}
	response, err := e.doWithin(ctx, transferTimeout, clientv3.OpTxn(nil, reads, nil))
	if err != nil {
		return h, err
	}
	replies := response.Txn().Responses
	h.readAt = response.Txn().Header.Revision
	h.version, err = versionIn(replies)
	if err != nil {
		return h, err
	}
	err = decode(e.headKey(), []byte(valueIn(replies[0])), &h)
	return h, err
}

// readDirectory returns the head, and its origins if there are at most so many. It starts again if a
// compaction takes the head's revision away before the origins have been read.
func (e *etcd) readDirectory(ctx context.Context, mostOrigins int) (h head, origins []directory.Origin, err error) {
	for range maxReadAttempts {
		h, err = e.readHead(ctx)
		if err != nil || h.Origins > mostOrigins {
			break
		}
		origins, err = e.readOrigins(ctx, h)
		if !errors.Is(err, rpctypes.ErrCompacted) {
			break
		}
	}
	return h, origins, err
}

// readOrigins returns a head's origins as they were when it was read.
func (e *etcd) readOrigins(ctx context.Context, h head) (origins []directory.Origin, err error) {
	from := e.generationKey(h.Generation) + "origin"
	for end, more := clientv3.GetPrefixRangeEnd(from), true; more; {
		page := clientv3.OpGet(from, clientv3.WithRange(end), clientv3.WithRev(h.readAt), clientv3.WithLimit(pageSize))
		response, err := e.doWithin(ctx, transferTimeout, page)
		if err != nil {
			return nil, err
		}
		for _, kv := range response.Get().Kvs {
			var r record
			if err := decode(string(kv.Key), kv.Value, &r); err != nil {
				return nil, err
			}
			origins, from = append(origins, *r.Origin), string(kv.Key)+"\x00"
		}
		more = response.Get().More
	}
	return origins, nil
}
