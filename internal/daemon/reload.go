package daemon

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/face"
)

// reload is a new config with what has been opened for it. The running node knows nothing of it yet.
type reload struct {
	config    *config.Config
	listeners *face.Listeners
	accessLog *os.File // nil if the config names none
	admission face.Admission
}

// Reload follows a new config, and takes charge of it. The cache and the faces stay. If it fails,
// nothing has changed. It must not be called at the same time as itself or Close.
func (d *Daemon) Reload(next *config.Config) error {
	old := d.config()
	r := &reload{config: next, listeners: d.hub.NewListeners()}
	err := r.prepare(old)
	if err == nil {
		err = d.commit(r)
	}
	if err != nil {
		r.abandon()
		return err
	}

	// Nothing from here on can fail.
	d.stopWatching()
	d.stopWatching = d.watchDirectory(next)
	if r.accessLog != nil {
		d.services.accessLog.replaceFile(r.accessLog)
	}
	if next.HTTPS != "" {
		d.services.certificates.Set(next.KeyPairs)
	}
	cache := next.Core(d.plugins).Cache
	resized := cache == old.Core(d.plugins).Cache
	for !resized {
		d.hub.Do(func() { resized = d.node.ResizeCache(cache) })
	}
	return nil
}

// prepare does all that may wait for DNS or the disk. It needs no lock.
func (r *reload) prepare(old *config.Config) (err error) {
	next := r.config
	if keys := fixedKeys(old, next); len(keys) > 0 {
		return fmt.Errorf("a change of %s needs a restart", strings.Join(keys, ", "))
	}
	for i, uri := range next.Listen {
		if slices.Contains(old.Listen, uri) {
			continue
		}
		if err := openConfigured(r.listeners, next, i); err != nil {
			return err
		}
	}
	r.admission = admissionOf(next, next.Directory)
	r.accessLog, err = openAccessLog(next)
	return err
}

func (r *reload) abandon() {
	r.listeners.Abandon()
	if r.accessLog != nil {
		_ = r.accessLog.Close() // Nothing has been written to it.
	}
	r.config.Close()
}

// commit takes one turn of the lock, so that no packet meets a part of each config. What can refuse comes first.
func (d *Daemon) commit(r *reload) (err error) {
	d.changing.Lock()
	defer d.changing.Unlock()
	old, next := d.config(), r.config
	d.hub.Do(func() {
		if !d.management.HasRoomForRoutes(len(next.Routes)) {
			err = errTooManyRoutes
			return
		}
		err = d.node.Reconfigure(next.Core(d.plugins))
		if err != nil {
			return
		}
		d.settings.Store(next)
		r.listeners.Serve()
		if next.Directory != nil {
			d.setDirectory(next.Directory)
		}
		d.setStaticFaces(old, next)
		d.hub.SetAdmission(r.admission)
	})
	return err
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
