package daemon

import (
	"context"
	"crypto/ed25519"
	"net/netip"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/face"
)

// watchDirectory follows the config's store. The function that it returns stops that and closes the store.
func (d *Daemon) watchDirectory(c *config.Config) (stop func()) {
	if c.Store == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.Store.Watch(ctx, d.log, func(changed *directory.Directory) { d.followStore(c.Store, changed) })
	}()
	return func() {
		cancel()
		c.Close()
		<-done
	}
}

// followStore takes a store's new directory, unless a reload has just replaced that store.
func (d *Daemon) followStore(store dirstore.Store, changed *directory.Directory) {
	d.changing.Lock()
	defer d.changing.Unlock()
	c := d.config()
	if c.Store != store {
		return
	}
	self := changed.Node(c.Name)
	if self == nil {
		d.log.Warn("this node is no longer in the directory; it keeps the last one until it is stopped")
		return
	}
	if !self.HasKey(c.Key.Public().(ed25519.PublicKey)) {
		d.rereadKey(self)
	}
	admission := admissionOf(c, changed)
	d.hub.Do(func() {
		d.setDirectory(changed)
		d.hub.SetAdmission(admission)
	})
}

// rereadKey is for a directory that lists another key, since the key's file may have been replaced just before.
func (d *Daemon) rereadKey(self *directory.Node) {
	c := *d.config()
	key, err := keyfile.Load(c.KeyPath)
	if err != nil || !self.HasKey(key.Public().(ed25519.PublicKey)) {
		d.log.Warn("the directory lists another key for this node; put it in the key file and send SIGHUP", "file", c.KeyPath)
		return
	}
	c.Key = key
	d.settings.Store(&c)
}

// setDirectory puts a directory that has this node in force, with the config's key. It needs the lock.
func (d *Daemon) setDirectory(changed *directory.Directory) {
	c := d.config()
	was := d.directory.Load().Node(c.Name).Address
	if now := changed.Node(c.Name).Address; now != was {
		d.log.Warn("this node's address in the directory has changed; restart it", "from", was, "to", now)
	}
	_ = d.node.View.SetDirectory(changed) // It fails only without this node.
	d.node.View.SetKey(c.Key)
	d.directory.Store(changed)
	d.hub.SetIdentity(face.Identity{Name: c.Name, Key: c.Key, Directory: changed})
	if d.attachment != nil {
		d.attachment.registerAll()
	}
	d.log.Info("following the directory", "nodes", len(changed.Nodes))
}

// admissionOf says who may open a face. The directory is nil on a plain forwarder.
func admissionOf(c *config.Config, known *directory.Directory) face.Admission {
	admission := face.Admission{Allow: c.Allow.Listen, Nodes: map[netip.Addr]bool{}}
	if known == nil {
		return admission
	}
	for _, node := range known.Nodes {
		if endpoint, isIP := config.Address(node.Address).Endpoint(); isIP {
			admission.Nodes[endpoint.Addr()] = true
		}
	}
	return admission
}
