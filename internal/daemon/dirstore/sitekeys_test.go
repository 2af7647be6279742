package dirstore

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/ndn"
)

func site(change func(*directory.Origin)) directory.Origin {
	origin := directory.Origin{Prefix: ndn.Name(ndn.Generic("web")), Host: "shop.example", HTTP: "http://a"}
	change(&origin)
	return origin
}

func TestOnlyTheSiteKeysRaiseARecordsFormat(t *testing.T) {
	records, _ := recordsOf([]directory.Origin{site(func(*directory.Origin) {})})
	const plain = `{"format":1,"origin":{"prefix":"/web","host":"shop.example","http":"http://a"}}`
	if diff := cmp.Diff(map[string]string{"present": `{"format":1}`, "origin/web": plain, "host/shop.example": plain}, records); diff != "" {
		t.Error(diff)
	}
	for _, origin := range []directory.Origin{
		site(func(o *directory.Origin) { o.Aliases = []string{"www.shop.example"} }),
		site(func(o *directory.Origin) { o.Backups = []string{"http://b"} }),
		site(func(o *directory.Origin) { o.OriginHost = "b" }),
		site(func(o *directory.Origin) { o.Rules = []directory.Rule{{Path: "/*", Cache: new(false)}} }),
	} {
		records, _ := recordsOf([]directory.Origin{origin})
		for _, host := range origin.Hosts() {
			var got record
			err := decode(host, []byte(records["host/"+host]), &got)
			if err != nil || got.Format != siteFormat || !reflect.DeepEqual(*got.Origin, origin) {
				t.Errorf("%s has %s: %v", host, records["host/"+host], err)
			}
		}
	}
}

func TestLaterFormatIsRefused(t *testing.T) {
	err := decode("head", []byte(`{"format":3,"generation":"1"}`), &head{})
	if err == nil || !strings.Contains(err.Error(), "has format 3, and this icdnd reads formats 1 to 2") {
		t.Errorf("the error is %v", err)
	}
}

func TestSavedOriginKeepsItsAliasesAndFormat(t *testing.T) {
	origin := site(func(o *directory.Origin) { o.Aliases = []string{"www.shop.example"} })
	e := &etcd{saveAt: filepath.Join(t.TempDir(), "saved"), loaded: &head{Format: plainFormat}}
	e.remote = newRemote(e, 0)
	e.remote.restore(map[string]record{"/web": {Format: siteFormat, Origin: &origin}}, nil)
	if found, _ := e.remote.LookupHost("www.shop.example"); found != &origin {
		t.Errorf("the alias leads to %v", found)
	}
	if err := e.save(); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(e.saveAt)
	var state saved
	if err := json.Unmarshal(text, &state); err != nil || state.Format != siteFormat {
		t.Errorf("saved %s: %v", text, err)
	}
}

func TestTransactionsStayWithinEtcdsLimits(t *testing.T) {
	for size, want := range map[int][]int{1: {120, 120, 10}, 10_000: {104, 104, 42}} {
		var got []int
		for _, batch := range transactionsOf(slices.Repeat([]clientv3.Op{clientv3.OpPut("k", strings.Repeat("v", size))}, 250)) {
			got = append(got, len(batch))
		}
		if !slices.Equal(got, want) {
			t.Errorf("values of %d bytes make batches of %v, want %v", size, got, want)
		}
	}
}

func TestDiffShowsALifetimeWithItsUnit(t *testing.T) {
	before := &directory.Directory{Origins: []directory.Origin{site(func(*directory.Origin) {})}}
	after := &directory.Directory{Origins: []directory.Origin{site(func(o *directory.Origin) { o.Rules = []directory.Rule{{Path: "/*", TTL: time.Hour}} })}}
	if got := fmt.Sprint(Diff(before, after)); got != `[~ origin /web: rules none -> [{"path":"/*","ttl":"1h0m0s"}]]` {
		t.Error(got)
	}
}

const commented = `# The shop's network.
rps: 1 # one is enough
nodes:
  # in Seattle
  - {name: a.1, address: "udp://127.0.0.1:1", public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=} # rack 4
origins: # by age
  # to be retired
  - {prefix: /old, http: "http://old"} # goes with it
  - prefix: /web
    http: "http://a" # the "main" one: #1
    backups:
      - http://[::1]:80/a,b # cold
    rules:
      # never these
      - {path: /admin/*, cache: false}
      - path: "*.css"
        ttl: 1d # for now
        ignore_query: ["*", "a[]", "null", "1", "a:", "{b}"]
# the end
`

const commentedAfterwards = `# The shop's network.
# one is enough
epoch: 10s
nodes:
  # in Seattle
  - name: a.1 # rack 4
    address: udp://127.0.0.1:1
    public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
    partitions: [default]
origins: # by age
  - prefix: /web
    http: http://a # the "main" one: #1
    backups: ["http://[::1]:80/a,b"] # cold
    rules:
      # never these
      - path: /admin/*
        cache: false
      - path: "*.css"
        ttl: 24h0m0s # for now
        ignore_query: ["*", "a[]", "null", "1", "a:", "{b}"]
# the end
`

func TestPushToAFileKeepsRulesAndComments(t *testing.T) {
	for _, text := range []string{commented, "\ufeff" + strings.ReplaceAll(commented, "\n", "\r\n")} {
		f := &file{path: filepath.Join(t.TempDir(), "network.yaml")}
		if err := os.WriteFile(f.path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		d, err := f.Pull(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		d.Origins = d.Origins[1:]
		if err := f.Push(t.Context(), d); err != nil {
			t.Fatal(err)
		}
		written, _ := os.ReadFile(f.path)
		if diff := cmp.Diff(commentedAfterwards, string(written)); diff != "" {
			t.Error(diff)
		}
		if again, err := f.Pull(t.Context()); err != nil || !reflect.DeepEqual(again.Origins, d.Origins) {
			t.Errorf("read back %v, %v", again, err)
		}
	}
}
