package dirstore

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"

	"github.com/icdn-go/icdn/directory"
)

// The records under the URL's prefix are JSON, and each has a format:
//
//	head                         the settings and nodes, and which generation holds the origins
//	g/<generation>/origin/<URI>  one origin, by its prefix
//	g/<generation>/host/<host>   the same again, for its host and each alias
//	g/<generation>/present       tells a generation that lacks an origin from one that has been deleted
//
// Every change rewrites the head, so that is all that nodes watch.
const (
	markerKey   = "present"
	callTimeout = 3 * time.Second
	pageSize    = 2000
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

	changedAt, readAt int64 // etcd's revisions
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

// Access is how to log in to etcd. The paths are of PEM files; giving any turns TLS on.
type Access struct {
	CA   string `yaml:"ca"`
	Cert string `yaml:"cert"`
	Key  string `yaml:"key"`
	User string `yaml:"user"`
	// PasswordFile holds the user's password. The default is the variable ICDN_ETCD_PASSWORD.
	PasswordFile string `yaml:"password_file"`
}

func (a Access) clientConfig(endpoints []string, secure bool) (clientv3.Config, error) {
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 100*time.Millisecond, 2*time.Second
	config := clientv3.Config{
		Endpoints: endpoints, Username: a.User, Logger: zap.NewNop(), DialTimeout: callTimeout,
		DialOptions: []grpc.DialOption{grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: callTimeout})},
	}
	var problems []error
	if a.PasswordFile != "" {
		password, err := os.ReadFile(a.PasswordFile)
		config.Password, problems = strings.TrimRight(string(password), "\r\n"), append(problems, err)
	} else if a.User != "" {
		config.Password = os.Getenv("ICDN_ETCD_PASSWORD")
	}
	if a.User != "" && config.Password == "" {
		problems = append(problems, errors.New("the etcd user needs a password file, or ICDN_ETCD_PASSWORD"))
	}
	if secure || a.CA+a.Cert+a.Key != "" {
		config.TLS = &tls.Config{}
	}
	if a.CA != "" {
		text, err := os.ReadFile(a.CA)
		if config.TLS.RootCAs = x509.NewCertPool(); !config.TLS.RootCAs.AppendCertsFromPEM(text) {
			problems = append(problems, cmp.Or(err, fmt.Errorf("%s holds no certificate", a.CA)))
		}
	}
	if a.Cert+a.Key != "" {
		certificate, err := tls.LoadX509KeyPair(a.Cert, a.Key)
		config.TLS.Certificates, problems = []tls.Certificate{certificate}, append(problems, err)
	}
	return config, errors.Join(problems...)
}

type etcd struct {
	location, prefix string
	config           clientv3.Config
	ctx              context.Context // ends at Close
	cancel           context.CancelFunc

	mu     sync.Mutex
	client *clientv3.Client

	// What Pull last saw.
	pulled        head
	pulledRecords map[string]string

	// What Load last saw.
	loaded *head
	whole  []directory.Origin
	remote *remote
	saveAt string
	stale  error // why the saved copy was used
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
	e := &etcd{location: location, prefix: "/" + prefix + "/", config: config, saveAt: follower.SaveAt}
	e.ctx, e.cancel = context.WithCancel(context.Background())
	e.config.Context, e.remote = e.ctx, newRemote(e, cmp.Or(follower.MaxLookups, 128))
	return e, nil
}

// connect is put off until needed, since logging in fails while etcd is down.
func (e *etcd) connect() (client *clientv3.Client, err error) {
	e.mu.Lock()
	client = e.client
	e.mu.Unlock()
	if client != nil {
		return client, nil
	}
	if client, err = clientv3.New(e.config); err != nil {
		return nil, e.explain(err)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.client != nil {
		_ = client.Close()
	}
	e.client = cmp.Or(e.client, client)
	return e.client, nil
}

func (e *etcd) Close() {
	e.cancel()
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.client != nil {
		_ = e.client.Close() // it reports the cancelled context
	}
}

func (e *etcd) explain(err error) error {
	if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("%s does not answer; check that etcd is running there, and the TLS settings", e.location)
	}
	return fmt.Errorf("%s: %w", e.location, err)
}

func (e *etcd) do(ctx context.Context, op clientv3.Op) (response clientv3.OpResponse, err error) {
	client, err := e.connect()
	if err != nil {
		return response, err
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	if response, err = client.Do(ctx, op); err != nil {
		err = e.explain(err)
	}
	return response, err
}

func (e *etcd) headKey() string { return e.prefix + "head" }

func (e *etcd) generationKey(generation string) string { return e.prefix + "g/" + generation + "/" }

func (e *etcd) readHead(ctx context.Context) (h head, err error) {
	response, err := e.do(ctx, clientv3.OpGet(e.headKey()))
	if err != nil {
		return h, err
	} else if len(response.Get().Kvs) == 0 {
		return h, ErrEmpty
	}
	h.changedAt, h.readAt = response.Get().Kvs[0].ModRevision, response.Get().Header.Revision
	return h, decode(e.headKey(), response.Get().Kvs[0].Value, &h)
}

// readOrigins returns a head's origins as they were when it was read.
func (e *etcd) readOrigins(ctx context.Context, h head) (origins []directory.Origin, err error) {
	from := e.generationKey(h.Generation) + "origin"
	for end, more := clientv3.GetPrefixRangeEnd(from), true; more; {
		response, err := e.do(ctx, clientv3.OpGet(from, clientv3.WithRange(end), clientv3.WithRev(h.readAt), clientv3.WithLimit(pageSize)))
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
