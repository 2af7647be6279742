package e2e

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/config"
)

// A release's test data has these files, all from its own icdnd:
//
//	init/<network>/            what `init` wrote, and beside each config a .check file with what `check` printed
//	self.key                   what `keygen` wrote for the node named self
//	<size>/pulled.yaml         what `directory pull` printed
//	<size>/records.json.gz     the keys and values that the directory commands left in etcd
//	<size>/saved.json          the saved directory of the node self
//
// The two sizes of directory are stored differently. A node holds all of a small one. Of a large one it
// looks origins up on demand, and saves only those that it has needed. The large one is the small one
// with enough origins added, so it has no pulled.yaml of its own.
const (
	smallDirectory = "small"
	largeDirectory = "large"
	addedOrigins   = 1025
)

func recordFiles(out *lab, r release) {
	program := out.programOf(r)
	out.run("", program, "init", "init/loopback")
	out.run("", program, "init", "init/hosts", "--node=sea=udp://192.0.2.1", "--node=lax=tcp://192.0.2.2:7000", "--origin=/video=udp://192.0.2.9")
	for _, path := range out.configsFromInit() {
		out.write(path+".check", "%s", out.run("", program, "check", "-c", path))
	}

	publicKey := strings.TrimSpace(out.run("", program, "keygen", "self.key"))
	port := out.port()
	recordDirectory(out, program, publicKey, port, smallDirectory, everyKey)
	large := strings.Replace(everyKey, "origins:\n", manyOrigins(addedOrigins, "udp://127.0.0.1:5"), 1)
	recordDirectory(out, program, publicKey, port, largeDirectory, large)
}

// recordDirectory pushes a directory to etcd, and runs a node on it until that has saved its copy.
func recordDirectory(out *lab, program, publicKey string, port int, size, text string) {
	l := newLab(out.T)
	e := l.etcd("http")
	self := l.plan("self")
	self.port = port
	l.write("network.yaml", "%s", text)
	l.run("", program, "directory", "push", "network.yaml", e.url())
	l.run("", program, "directory", "add-node", e.url(), "self", "address="+self.udp(), "public_key="+publicKey, "partitions=alone")
	if size == smallDirectory {
		out.write(size+"/pulled.yaml", "%s", l.run("", program, "directory", "pull", e.url()))
	}
	out.write(size+"/records.json.gz", "%s", e.dump())

	self.configure(fmt.Sprintf("directory: %s\nkey: %s\nsaved_directory: saved.json", e.url(), out.path("self.key")))
	self.bootProgram(program)
	pushed, err := directory.Load(l.path("network.yaml"))
	l.must(err)
	// The node needs each origin but the added ones, and so saves it.
	for _, origin := range pushed.Origins {
		if !strings.HasPrefix(origin.Prefix.String(), "/site/") {
			self.locate(url.QueryEscape(origin.Prefix.String()))
		}
	}
	self.stop(syscall.SIGTERM)
	e.stop(syscall.SIGKILL)
	out.write(size+"/saved.json", "%s", l.read("saved.json"))
}

// dump returns all keys and values as gzipped JSON.
func (e *etcdServer) dump() []byte {
	l := e.lab
	client := l.etcdClient(clientv3.Config{Endpoints: []string{e.endpoint}})
	response, err := client.Get(l.Context(), "/", clientv3.WithPrefix())
	l.must(err)
	records := map[string]string{}
	for _, pair := range response.Kvs {
		records[string(pair.Key)] = string(pair.Value)
	}
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	l.must(json.NewEncoder(packer).Encode(records))
	l.must(packer.Close())
	return packed.Bytes()
}

// restore puts back what dump returned.
func (e *etcdServer) restore(dump io.Reader) {
	l := e.lab
	unpacker, err := gzip.NewReader(dump)
	l.must(err)
	var records map[string]string
	l.must(json.NewDecoder(unpacker).Decode(&records))
	client := l.etcdClient(clientv3.Config{Endpoints: []string{e.endpoint}})
	for key, value := range records {
		_, err := client.Put(l.Context(), key, value)
		l.must(err)
	}
}

// configsFromInit returns the paths, within the lab, of the nodes' configs under init/.
func (l *lab) configsFromInit() (paths []string) {
	matches, err := filepath.Glob(l.path("init/*/*.yaml"))
	l.must(err)
	for _, match := range matches {
		if filepath.Base(match) != "network.yaml" {
			paths = append(paths, strings.TrimPrefix(match, l.dir+"/"))
		}
	}
	if len(paths) == 0 {
		l.Fatal("init/ holds no config")
	}
	return paths
}

// The check refuses unknown keys, and a private key that is not the directory's, so passing it means
// that config, directory and key were all read.
func TestWhatAReleasesInitWroteOpens(t *testing.T) {
	forEachRelease(t, func(t *testing.T, r release) {
		l := labWithDataOf(t, r)
		for _, path := range l.configsFromInit() {
			summary := l.run("", "icdnd", "check", "-c", path)
			l.contains(summary, strings.TrimSpace(l.read(path+".check")))
		}
	})
}

func TestAReleasesEtcdRecordsOpenWhole(t *testing.T) {
	forEachStoredDirectory(t, func(l *lab, size string) {
		e := l.etcd("http", "--unsafe-no-fsync")
		dump, err := os.Open(l.path(size + "/records.json.gz"))
		l.must(err)
		defer dump.Close()
		e.restore(dump)
		l.expectStoredDirectory(size, "directory: "+e.url())
	})
}

func TestAReleasesSavedDirectoryOpensWhole(t *testing.T) {
	forEachStoredDirectory(t, func(l *lab, size string) {
		l.Parallel() // Each spends three seconds waiting for an etcd that is not there.
		l.expectStoredDirectory(size, fmt.Sprintf("directory: etcd://127.0.0.1:%d/icdn\nsaved_directory: %s/saved.json", l.port(), size))
	})
}

func forEachStoredDirectory(t *testing.T, test func(l *lab, size string)) {
	forEachRelease(t, func(t *testing.T, r release) {
		for _, size := range []string{smallDirectory, largeDirectory} {
			t.Run(size, func(t *testing.T) { test(labWithDataOf(t, r), size) })
		}
	})
}

// expectStoredDirectory loads the node self with the given settings. Its directory must say all that the
// release printed. JSON drops a field that it does not know, but the YAML reader refuses one, so a field
// cannot go missing on both sides.
func (l *lab) expectStoredDirectory(size, settings string) {
	want, err := directory.Load(l.path(smallDirectory + "/pulled.yaml"))
	l.must(err)
	l.write("self.yaml", "key: self.key\n%s\n", settings)
	loaded, err := config.Load(l.path("self.yaml"), core.Builtins())
	l.must(err)
	defer loaded.Close()
	got := loaded.Directory

	options := cmp.Options{cmp.Exporter(func(reflect.Type) bool { return true }), cmpopts.EquateEmpty()}
	withoutOrigins := cmp.Options{options, cmpopts.IgnoreUnexported(*got), cmpopts.IgnoreFields(*got, "Origins", "Remote")}
	if diff := cmp.Diff(want, got, withoutOrigins); diff != "" {
		l.Errorf("the %s directory differs from the release's (-) in today's reading (+):\n%s", size, diff)
	}
	for _, origin := range want.Origins {
		var found *directory.Origin
		l.eventually(fmt.Sprint("the origin ", origin.Prefix), func() bool {
			found = got.Lookup(origin.Prefix)
			return found != nil && found.Prefix.Equal(origin.Prefix)
		})
		if diff := cmp.Diff(&origin, found, options); diff != "" {
			l.Errorf("origin %s differs from the release's (-) in today's reading (+):\n%s", origin.Prefix, diff)
		}
		if origin.Host == "" {
			continue
		}
		l.eventually("the origin of "+origin.Host, func() bool {
			return cmp.Equal(&origin, got.LookupHost(origin.Host), options)
		})
	}
}
