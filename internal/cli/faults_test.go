package cli

import (
	"io"
	"strings"
	"testing"

	"github.com/icdn-go/icdn/internal/core"
)

func TestFaultsRefusesATraceThatItCannotGive(t *testing.T) {
	for args, want := range map[string]string{
		"--trace /app":           "--trace needs --seeds 1",
		"--seeds 1 --trace /%zz": "--trace: ",
	} {
		cmd := faultsCommand(core.Builtins())
		cmd.SetArgs(strings.Fields(args))
		cmd.SetOut(io.Discard)
		cmd.SetErr(io.Discard)
		if err := cmd.ExecuteContext(t.Context()); err == nil || !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%s: %v", args, err)
		}
	}
}
