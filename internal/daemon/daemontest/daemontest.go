// Package daemontest runs whole nodes inside a test's process, on loopback, and stops them when the test
// ends. A package's leak check therefore sees the goroutines that it starts as part of a real node.
package daemontest

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/support/address"
)

const patience = 30 * time.Second

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits for a condition, and ends the test if it does not come.
func Eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	giveUp := time.Now().Add(patience)
	for !holds() {
		if time.Now().After(giveUp) {
			t.Fatal("gave up waiting for", what)
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// FreeAddress returns a HOST:PORT on loopback that is free for TCP and UDP, and is this test's until it ends.
func FreeAddress(t testing.TB) string {
	t.Helper()
	port, release, err := address.ReservePort()
	Must(t, err)
	t.Cleanup(release)
	return fmt.Sprint("127.0.0.1:", port)
}

// WriteFile writes a file in a new temporary folder and returns its path.
func WriteFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// Start runs a node whose config is the given YAML and an admin address. The YAML should say where to
// listen, or the node takes the machine's usual NDN sockets.
func Start(t testing.TB, settings string) *daemon.Daemon {
	t.Helper()
	node := launch(t, settings)
	t.Cleanup(node.Close)
	return node
}

// launch is Start for a caller that closes the node itself.
func launch(t testing.TB, settings string) *daemon.Daemon {
	t.Helper()
	path := WriteFile(t, "node.yaml", "admin: 127.0.0.1:0\n"+settings)
	loaded, err := config.Load(path, core.Builtins())
	Must(t, err)
	node, err := daemon.Start(loaded, core.Builtins(), slog.New(slog.DiscardHandler))
	Must(t, err)
	return node
}

// StartForwarder runs a plain forwarder, and returns it with the address at which applications reach it.
func StartForwarder(t *testing.T) (node *daemon.Daemon, uri string) {
	t.Helper()
	uri = "tcp://" + FreeAddress(t)
	return Start(t, fmt.Sprintf("listen: %q", uri)), uri
}
