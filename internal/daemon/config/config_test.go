package config_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
)

const (
	node = `name: sea
directory: network.yaml
key: sea.key
listen: ["unix://sea.sock", "udp://127.0.0.1:7001"]
cache: {size: 1GiB, policy: hotcold hot-share=0.5}
strategies:
  /video: c-strategy
  /chat: {name: asf, params: {probing-interval: 5s}}
`
	network = `epoch: 10s
nodes:
  - name: sea
    address: udp://127.0.0.1:7001
    public_key: "KEY"
    partitions: [west]
origins:
  - {prefix: /video, addresses: ["udp://127.0.0.1:7100"]}
`
)

// loader returns a function that loads the two files above after passing each through change.
func loader(t *testing.T) func(change func(string) string) (*config.Config, error) {
	dir := t.TempDir()
	public, err := keyfile.Generate(filepath.Join(dir, "sea.key"))
	if _, otherErr := keyfile.Generate(filepath.Join(dir, "other.key")); err != nil || otherErr != nil {
		t.Fatal(err, otherErr)
	}
	return func(change func(string) string) (*config.Config, error) {
		for name, text := range map[string]string{"sea.yaml": node, "network.yaml": network} {
			text = strings.Replace(change(text), "KEY", public.String(), 1)
			if strings.HasPrefix(text, "#utf16") {
				text, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
			}
			if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		return config.Load(filepath.Join(dir, "sea.yaml"), core.Builtins())
	}
}

func TestMistakesNameFileLineAndKey(t *testing.T) {
	load := loader(t)
	for _, c := range [][3]string{
		{"listen:", "lisen:", `sea.yaml:4: lisen: unknown key; did you mean "listen"?`},
		{"1GiB", "lots", `sea.yaml:5: cache.size: "lots" is not a size`},
		{"1GiB", `"1,5GB"`, `sea.yaml:5: cache.size: "1,5GB" is not a size`},
		{"hotcold", "hotcolt", `sea.yaml:5: cache.policy: no cache policy is named "hotcolt"; did you mean "hotcold"?`},
		{"0.5", "2", "sea.yaml:5: cache.policy: cache policy hotcold: cold-share and hot-share"},
		{"5s}", "5s, x: 1}", `sea.yaml:8: strategies./chat: strategy asf: unknown parameter "x"`},
		{`"udp://127.0.0.1:7001"`, `"udp:7001"`, `sea.yaml:4: listen[1]: "udp:7001" is not an address`},
		{"key: sea.key", "key: other.key", "sea.yaml:3: key: its public key is"},
		{"key: sea.key", "key: none.key", "sea.yaml:3: key: open"},
		{"name: sea\nd", "name: see\nd", `sea.yaml:1: name: `},
		{"network.yaml", "none.yaml", "sea.yaml:2: directory: open"},
		{"directory: network.yaml", "", "sea.yaml:7: strategies./video: strategy c-strategy: it needs a directory"},
		{"key: sea.key", "key: sea.key\nName: lax", "sea.yaml:4: name: given twice"},
		{"key: sea.key", "key: [sea.key", "not valid YAML"},
		{"key: sea.key", "key: caf\xe9", "sea.yaml:3: the text is not UTF-8"},
		{"cache:", "trusted_proxies: [proxy]\ncache:", `sea.yaml:5: trusted_proxies[0]: "proxy" is not an IP address`},
		{"cache:", "https: :443\ncache:", "sea.yaml:5: https: needs `certificates`, or"},
		{"cache:", "https: :443\ntls_cert: a\ncache:", "sea.yaml:5: https: https, tls_cert and tls_key go together"},
		{"cache:", "certificates: [{cert: a, key: b}]\ncache:", "sea.yaml:5: certificates: needs `https`"},
		{"cache:", "https: :443\ncertificates: [{cert: a}]\ncache:", "sea.yaml:6: certificates[0]: needs both"},
		{"cache:", "https: :443\ncertificates: [{cert: none.pem, key: b}]\ncache:", "none.pem: no such file"},
		{"10s", "10", `network.yaml:1: epoch: "10" is not a time with its unit`},
		{`"KEY"`, "abc", "network.yaml:5: nodes[0].public_key: not a public key"},
		{"    address: udp://127.0.0.1:7001\n", "", "network.yaml:3: nodes[0].address: "},
		{"udp://127.0.0.1:7100", "udp://0.0.0.0:7100", "network.yaml:8: origins[0].addresses[0]: "},
		{"origins:", "origins:\n  - {prefix: /video, addresses: \"udp://a\"}", `network.yaml:9: origins[1].prefix: "/video" is also origins[0].prefix`},
		{"[west]", "[west]\n    location: [200, 0]", "network.yaml:7: nodes[0].location: "},
	} {
		_, err := load(func(text string) string { return strings.Replace(text, c[0], c[1], 1) })
		if err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%q for %q: got %v, want %s", c[1], c[0], err, c[2])
		}
	}
}

func TestUntidyFilesMeanTheSame(t *testing.T) {
	load := loader(t)
	want, err := load(func(text string) string { return text })
	if err != nil || want.Cache.Size != 1<<30 || !filepath.IsAbs(config.Address(want.Listen[0]).Host) {
		t.Fatal(want, err)
	}
	for form, change := range map[string]func(string) string{
		"byte-order mark": func(text string) string { return "\ufeff" + text },
		"UTF-16":          func(text string) string { return "#utf16\n" + text },
		"document marker": func(text string) string { return "---\n" + text },
		"CRLF and blanks": strings.NewReplacer("\n", "  \r\n\r\n").Replace,
		"letter case":     strings.NewReplacer("name:", "Name:", "public_key", "Public-Key", "udp:", "UDP:", "1GiB", "1 gib", "10s", "10 S").Replace,
		"lone values":     strings.NewReplacer("[west]", "west").Replace,
		"derived name":    strings.NewReplacer("name: sea\nd", "d").Replace,
	} {
		got, err := load(change)
		exported := cmp.FilterPath(func(p cmp.Path) bool {
			field, ok := p.Last().(cmp.StructField)
			return ok && (field.Name()[0] >= 'a' || field.Name() == "Store")
		}, cmp.Ignore())
		if diff := cmp.Diff(want, got, exported); err != nil || diff != "" {
			t.Errorf("%s: %v\n%s", form, err, diff)
		}
	}
}
