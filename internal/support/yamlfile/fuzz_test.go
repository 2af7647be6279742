package yamlfile_test

import (
	"strings"
	"testing"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
)

func FuzzDirectories(f *testing.F) {
	f.Add([]byte(`epoch: &e 1s
heartbeat: *e
nodes:
  - {name: a, address: "udp://a", public_key: Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=, location: [1, 2], gateway: 192.0.2.1}
origins:
  - prefix: /a
    addresses: !!seq ["tcp://[::1]:1"]
    public_key: |
      Gb9ECWmEzf6FQbrBZ9w7lshQhqowtrbLDFw4rXAxZuE=
`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var d directory.Directory
		if _, err := yamlfile.Parse("file", text, &d); err != nil && !strings.HasPrefix(err.Error(), "file:") {
			t.Fatalf("the error does not name the file: %v", err)
		}
		_ = d.Check()
	})
}
