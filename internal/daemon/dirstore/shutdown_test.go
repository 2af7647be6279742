package dirstore_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/ndn"
)

// The directory is so large that it is pushed in parallel batches, and that its origins are looked up on demand.
func TestAStoreClosesAfterAPushALookupAndAWatch(t *testing.T) {
	var text strings.Builder
	text.WriteString("nodes: [{name: a, address: 'udp://127.0.0.1:1', public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=}]\norigins:\n")
	for i := range 2000 {
		fmt.Fprintf(&text, "  - {prefix: /site/%d, addresses: 'udp://127.0.0.1:2'}\n", i)
	}
	pushed, err := directory.Load(daemontest.WriteFile(t, "network.yaml", text.String()))
	daemontest.Must(t, err)

	store, err := dirstore.Open(startEtcd(t).url(), dirstore.Access{}, dirstore.Follower{})
	daemontest.Must(t, err)
	defer store.Close()
	daemontest.Eventually(t, "etcd to answer", func() bool {
		_, err := store.Pull(t.Context())
		return errors.Is(err, dirstore.ErrEmpty)
	})
	daemontest.Must(t, store.Push(t.Context(), pushed))
	loaded, err := store.Load(t.Context())
	daemontest.Must(t, err)

	ctx, stop := context.WithCancel(t.Context())
	var watcher sync.WaitGroup
	watcher.Go(func() { store.Watch(ctx, slog.New(slog.DiscardHandler), func(*directory.Directory) {}) })
	defer watcher.Wait()
	defer stop()
	daemontest.Eventually(t, "an origin to be found", func() bool { return loaded.Lookup(ndn.MustParseName("/site/7/a")) != nil })
}
