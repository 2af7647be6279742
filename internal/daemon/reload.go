package daemon

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
)

// leaveNotice is how long a draining node waits for what its neighbours sent before they heard.
const leaveNotice = 250 * time.Millisecond

// watchDirectory follows the config's store. The function that it returns stops that and closes the store.
func (d *Daemon) watchDirectory(c *config.Config) (stop func()) {
	if c.Store == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.Store.Watch(ctx, d.log, d.setDirectory)
	}()
	return func() {
		cancel()
		c.Close()
		<-done
	}
}

func (d *Daemon) setDirectory(changed *directory.Directory) {
	c := d.config()
	self := changed.Node(c.Name)
	if self == nil {
		d.log.Warn("this node is no longer in the directory; it keeps the last one until it is stopped")
		return
	}
	if !self.HasKey(c.Key.Public().(ed25519.PublicKey)) {
		// The key's file may have been replaced just before.
		if key, err := keyfile.Load(c.KeyPath); err == nil && self.HasKey(key.Public().(ed25519.PublicKey)) {
			rekeyed := *c
			rekeyed.Key, c = key, &rekeyed
			d.settings.Store(c)
		} else {
			d.log.Warn("the directory lists another key for this node; put it in the key file and send SIGHUP", "file", c.KeyPath)
		}
	}
	if was := d.directory.Load().Node(c.Name).Address; self.Address != was {
		d.log.Warn("this node's address in the directory has changed; restart it", "from", was, "to", self.Address)
	}
	d.hub.Do(func() {
		_ = d.node.View.SetDirectory(changed) // it has this node
		d.node.View.SetKey(c.Key)
		if d.directory.Store(changed); d.attachment != nil {
			d.attachment.registerAll()
		}
		d.setAdmission()
	})
	d.log.Info("following the directory", "nodes", len(changed.Nodes))
}

// fixedKeys returns the keys that differ and cannot change without a restart.
func fixedKeys(old, next *config.Config) (keys []string) {
	for key, values := range map[string][2]any{
		"name": {old.Name, next.Name}, "directory": {old.Directory == nil, next.Directory == nil}, "admin": {old.Admin, next.Admin},
		"http": {old.HTTP, next.HTTP}, "https": {old.HTTPS, next.HTTPS}, "attach": {old.Attach, next.Attach}, "limits": {old.Limits, next.Limits},
		"regions": {old.Regions, next.Regions}, "mtu": {old.MTU, next.MTU}, "idle_timeout": {old.IdleTimeout, next.IdleTimeout},
		"websocket_origins": {old.WebOrigins, next.WebOrigins}, "log_json": {old.LogJSON, next.LogJSON}, "access_log": {old.AccessLog, next.AccessLog},
		"reliability": {old.Reliability, next.Reliability}, "dns": {old.DNS, next.DNS}, "dns_zone": {old.DNSZone, next.DNSZone},
		"listen": {false, slices.ContainsFunc(old.Listen, func(uri string) bool { return !slices.Contains(next.Listen, uri) })},
	} {
		if !reflect.DeepEqual(values[0], values[1]) {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}

// Reload follows a new config, and takes charge of it. The cache and the faces stay. If it fails,
// the old config is still in force. It must not be called at the same time as itself or Close.
func (d *Daemon) Reload(next *config.Config) (err error) {
	old := d.config()
	if keys := fixedKeys(old, next); len(keys) > 0 {
		next.Close()
		return fmt.Errorf("a change of %s needs a restart", strings.Join(keys, ", "))
	}
	d.hub.Do(func() {
		for i, uri := range next.Listen {
			if !slices.Contains(old.Listen, uri) && !slices.Contains(d.addedListeners, uri) && err == nil {
				if err = d.hub.Listen(config.Address(uri)); err != nil {
					err = next.Errorf(fmt.Sprintf("listen[%d]", i), "cannot listen on %s: %w", uri, err)
					return
				}
				d.addedListeners = append(d.addedListeners, uri)
			}
		}
		err = errors.Join(d.node.Reconfigure(next.Core(d.plugins)), d.setStaticFaces(old, next))
	})
	if err != nil {
		next.Close()
		return err
	}
	d.stopWatching()
	d.settings.Store(next)
	if next.Directory != nil {
		d.setDirectory(next.Directory)
		d.services.reopenLog(d)
		d.services.certificates.Set(next.KeyPairs)
	}
	d.hub.Do(d.setAdmission)
	d.stopWatching = d.watchDirectory(next)
	return nil
}

// Drain tells the neighbours that the node is leaving, fails /readyz, and waits until the requests and
// Interests in hand are finished or ctx ends. Close follows it.
func (d *Daemon) Drain(ctx context.Context) {
	d.draining.Store(true)
	if d.services != nil {
		d.hub.Do(d.node.View.Leave)
		time.Sleep(leaveNotice)
		d.services.drain(ctx)
	}
	for pending := 1; ctx.Err() == nil; time.Sleep(2 * time.Millisecond) {
		if d.hub.Do(func() { pending = d.node.Engine.Counters().PITEntries + d.hub.Unsent() }); pending == 0 {
			return
		}
	}
}
