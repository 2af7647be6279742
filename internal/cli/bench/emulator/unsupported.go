//go:build !linux

package emulator

import (
	"errors"
	"os/exec"
)

var errUnsupported = errors.New("the link emulator needs Linux, for its network namespaces")

// Available returns nil if this process can start a link, and otherwise says what is missing.
func Available() error { return errUnsupported }

// Start fails before it makes either of these. They exist so that the package's users compile.
type (
	namespace struct{}
	pump      struct{}
)

func newNamespace() (*namespace, error)  { return nil, errUnsupported }
func (*namespace) do(func() error) error { return errUnsupported }
func (*namespace) start(*exec.Cmd) error { return errUnsupported }
func (*namespace) close()                {}

func startPump(*Link) (*pump, error) { return nil, errUnsupported }
func (*pump) wake()                  {}
func (*pump) stop()                  {}
