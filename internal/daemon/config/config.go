// Package config reads and checks a node's config file.
package config

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/internal/web/front/certs"
	"github.com/icdn-go/icdn/ndn"
)

// DefaultAdmin is the admin address of a node that sets none, if it is free.
const DefaultAdmin = "127.0.0.1:9363"

// AdminTokenVariable is the environment variable with the admin token, for nodes and their clients.
const AdminTokenVariable = "ICDN_ADMIN_TOKEN"

// Config is a node's settings. docs/configuration.md describes each key.
type Config struct {
	Name           string                 `yaml:"name"`
	DirectoryPath  string                 `yaml:"directory"`
	KeyPath        string                 `yaml:"key"`
	Listen         []string               `yaml:"listen"`
	Admin          string                 `yaml:"admin"`
	AdminToken     string                 `yaml:"admin_token"`
	Pprof          bool                   `yaml:"pprof"`
	Etcd           dirstore.Access        `yaml:"etcd"`
	SavedDirectory string                 `yaml:"saved_directory"`
	DrainTimeout   time.Duration          `yaml:"drain_timeout"`
	LogJSON        bool                   `yaml:"log_json"`
	HTTP           string                 `yaml:"http"`
	HTTPS          string                 `yaml:"https"`
	TLSCert        string                 `yaml:"tls_cert"`
	TLSKey         string                 `yaml:"tls_key"`
	Certificates   []certs.Files          `yaml:"certificates"`
	TrustedProxies address.AllowList      `yaml:"trusted_proxies"`
	AccessLog      string                 `yaml:"access_log"`
	DNS            string                 `yaml:"dns"`
	DNSZone        string                 `yaml:"dns_zone"`
	Attach         string                 `yaml:"attach"`
	Cache          Cache                  `yaml:"cache"`
	Strategies     map[string]core.Choice `yaml:"strategies"`
	Faces          []Face                 `yaml:"faces"`
	Routes         []Route                `yaml:"routes"`
	Regions        []ndn.Name             `yaml:"regions"`
	MTU            int                    `yaml:"mtu"`
	Reliability    *bool                  `yaml:"reliability"`
	IdleTimeout    time.Duration          `yaml:"idle_timeout"`
	WebOrigins     []string               `yaml:"websocket_origins"`
	Allow          Allow                  `yaml:"allow"`
	Limits         Limits                 `yaml:"limits"`
	LogLevel       slog.Level             `yaml:"log_level"`

	// Store is where the directory comes from; whoever has loaded the config closes it.
	Store dirstore.Store
	// Directory and Key are what the paths above hold.
	Directory *directory.Directory
	Key       ed25519.PrivateKey
	// KeyPairs are what tls_cert and certificates name, in that order.
	KeyPairs []certs.Pair
	// Relayed is set where something else listens on the node's address in the directory.
	Relayed bool

	source *yamlfile.Source
	folder string
}

// Cache sets the content store.
type Cache struct {
	Size    yamlfile.Size `yaml:"size"`
	Packets int           `yaml:"packets"`
	Policy  core.Choice   `yaml:"policy"`
}

// Face is a permanent face with settings of its own.
type Face struct {
	Address string `yaml:"address"`
	MTU     int    `yaml:"mtu"`
	// Reliability is nil if the file leaves it out.
	Reliability *bool `yaml:"reliability"`
}

// Route is a static route. Its face is opened if Faces does not list it.
type Route struct {
	Prefix ndn.Name `yaml:"prefix"`
	Face   string   `yaml:"face"`
	Cost   uint64   `yaml:"cost"`
}

// Allow has an allow-list for each kind of listener.
type Allow struct {
	Listen address.AllowList `yaml:"listen"`
	HTTP   address.AllowList `yaml:"http"`
	Admin  address.AllowList `yaml:"admin"`
	DNS    address.AllowList `yaml:"dns"`
}

// Limits bound what others can make a node hold. Zero means the default.
type Limits struct {
	Pending        int           `yaml:"pending"`
	PendingPerFace int           `yaml:"pending_per_face"`
	Prefetch       int           `yaml:"prefetch"`
	Lifetime       time.Duration `yaml:"lifetime"`
	Faces          int           `yaml:"faces"`
	SendQueue      yamlfile.Size `yaml:"send_queue"`
	SendQueues     yamlfile.Size `yaml:"send_queues"`
	Reassembly     int           `yaml:"reassembly"`
	UDPStranger    yamlfile.Size `yaml:"udp_stranger"`
	OriginLookups  int           `yaml:"origin_lookups"`

	HTTPConnections int           `yaml:"http_connections"`
	HTTPHeaders     yamlfile.Size `yaml:"http_headers"`
	HTTPMemory      yamlfile.Size `yaml:"http_memory"`
	Spool           yamlfile.Size `yaml:"spool"`
	OriginTimeout   time.Duration `yaml:"origin_timeout"`
}

// Default returns the settings of a node without a file.
func Default() *Config {
	return &Config{Cache: Cache{Size: 256 << 20}, DrainTimeout: 10 * time.Second, AdminToken: os.Getenv(AdminTokenVariable)}
}

// Load reads a file with the directory and key that it names, and checks them all. An empty path
// gives the defaults.
func Load(path string, plugins core.Plugins) (*Config, error) {
	c := Default()
	if err := c.load(path, plugins); err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Config) load(path string, plugins core.Plugins) (err error) {
	if path != "" {
		if c.source, err = yamlfile.Load(path, c); err != nil {
			return err
		}
		c.folder = filepath.Dir(path)
		c.SavedDirectory = c.path(cmp.Or(c.SavedDirectory, filepath.Join(os.Getenv("STATE_DIRECTORY"), filepath.Base(path)+".directory.json")))
	}
	if err := errors.Join(c.checkAddresses(), c.checkGateway(), c.loadIdentity()); err != nil {
		return err
	}
	if c.Name == "" {
		c.Name, _ = os.Hostname() // the name of a plain forwarder is only a label
	}
	return c.checkPlugins(plugins)
}

// Close releases the directory's store.
func (c *Config) Close() {
	if c.Store != nil {
		c.Store.Close()
	}
}

// Errorf returns an error that names a key's file and line.
func (c *Config) Errorf(key, format string, args ...any) error {
	return c.source.Errorf(key, format, args...)
}

// path resolves a path from the file.
func (c *Config) path(path string) string {
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(path, "~/") {
		return filepath.Join(home, path[2:])
	}
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(c.folder, path)
}

func (c *Config) loadDirectory() (err error) {
	inEtcd := dirstore.IsEtcd(c.DirectoryPath)
	for _, path := range []*string{&c.Etcd.CA, &c.Etcd.Cert, &c.Etcd.Key, &c.Etcd.PasswordFile, &c.DirectoryPath} {
		if *path != "" && !dirstore.IsEtcd(*path) {
			*path = c.path(*path)
		}
	}
	if c.Store, err = dirstore.Open(c.DirectoryPath, c.Etcd, dirstore.Follower{SaveAt: c.SavedDirectory, MaxLookups: c.Limits.OriginLookups}); err == nil {
		c.Directory, err = c.Store.Load(context.Background())
	}
	if _, unreadable := errors.AsType[*os.PathError](err); unreadable || err != nil && inEtcd {
		return c.Errorf("directory", "%w", err)
	}
	return err
}

func (c *Config) loadIdentity() (err error) {
	if c.DirectoryPath == "" {
		return nil
	}
	if err := c.loadDirectory(); err != nil {
		return err
	}
	if c.KeyPath == "" && c.Name == "" {
		return c.Errorf("directory", "a node of a CDN needs its `name` or its `key` too")
	}
	c.KeyPath = c.path(cmp.Or(c.KeyPath, c.Name+".key"))
	if c.Key, err = keyfile.Load(c.KeyPath); err != nil {
		return c.Errorf("key", "%w", err)
	}
	public := keyfile.Public(c.Key)
	var names []string
	for _, node := range c.Directory.Nodes {
		if names = append(names, node.Name); c.Name == "" && node.HasKey(ed25519.PublicKey(public)) {
			c.Name = node.Name
		}
	}
	switch self := c.Directory.Node(c.Name); {
	case c.Name == "":
		return c.Errorf("key", "no node in %s has the public key %s", c.DirectoryPath, public)
	case self == nil:
		return c.Errorf("name", "%s has no node %q; %s", c.DirectoryPath, c.Name, yamlfile.Suggest(c.Name, names))
	case !self.HasKey(ed25519.PublicKey(public)):
		return c.Errorf("key", "its public key is %s, but %s lists another for %s", public, c.DirectoryPath, c.Name)
	}
	return nil
}

// Core returns the part of the settings that needs no I/O.
func (c *Config) Core(plugins core.Plugins) core.Options {
	return core.Options{
		Name: c.Name, Directory: c.Directory, Key: c.Key, Plugins: plugins, Regions: c.Regions,
		Cache: fw.CacheConfig{Bytes: int64(c.Cache.Size), Packets: c.Cache.Packets}, Policy: c.Cache.Policy, Strategies: c.Strategies,
		Limits: fw.Limits{
			Pending: c.Limits.Pending, PendingPerFace: c.Limits.PendingPerFace, Originated: c.Limits.Prefetch, Lifetime: c.Limits.Lifetime,
		},
	}
}

func (c *Config) checkPlugins(plugins core.Plugins) error {
	err := core.Check(c.Core(plugins))
	if mistake, ok := errors.AsType[*core.KeyError](err); ok {
		return c.Errorf(mistake.Key, "%w", mistake.Err)
	} else if err != nil {
		return fmt.Errorf("cannot build the node: %w", err)
	}
	return nil
}
