package cli_test

import (
	"fmt"
	"net/http"
	"os"
	"syscall"
	"testing"

	"github.com/icdn-go/icdn/internal/cli"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
)

func TestRunEndsOnSIGTERM(t *testing.T) {
	admin := daemontest.FreeAddress(t)
	path := daemontest.WriteFile(t, "node.yaml", fmt.Sprintf("admin: %s\nlisten: udp://127.0.0.1:0", admin))
	ownArgs := os.Args
	defer func() { os.Args = ownArgs }()
	os.Args = []string{"icdnd", "run", "-c", path}
	exitStatus := make(chan int, 1)
	go func() { exitStatus <- cli.Run(core.Plugins{}) }()

	daemontest.Eventually(t, "the node to be ready", func() bool {
		response, err := http.Get("http://" + admin + "/readyz")
		if err != nil {
			return false
		}
		defer response.Body.Close()
		return response.StatusCode == http.StatusOK
	})
	daemontest.Must(t, syscall.Kill(os.Getpid(), syscall.SIGTERM))
	daemontest.Eventually(t, "the command to end", func() bool { return len(exitStatus) > 0 })
	status := <-exitStatus
	if status != 0 {
		t.Errorf("the exit status is %d", status)
	}
}
