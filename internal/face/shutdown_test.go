package face_test

import (
	"fmt"
	"testing"

	"github.com/coder/websocket"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/ndn"
)

// The faces are all still open when the nodes close, and one is still trying to connect.
func TestANodeClosesWithFacesOfEveryKind(t *testing.T) {
	listen := daemontest.FreeAddress(t)
	web := "ws://" + daemontest.FreeAddress(t)
	nobody := daemontest.FreeAddress(t)
	server := daemontest.Start(t, fmt.Sprintf(`listen: ["tcp://%s", "udp://%[1]s", %q]`, listen, web))
	before := server.Status().Faces

	daemontest.Start(t, fmt.Sprintf(`listen: "udp://127.0.0.1:0"
faces: [{address: "tcp://%s"}, {address: "tcp://%s"}]`, listen, nobody))

	overUDP, err := client.Dial(t.Context(), "udp://"+listen)
	daemontest.Must(t, err)
	defer overUDP.Close()
	_, err = overUDP.Discover(ndn.MustParseName("/nothing"))
	if err == nil {
		t.Error("a name without a route was found")
	}

	overWeb, _, err := websocket.Dial(t.Context(), web, nil) //nolint:bodyclose // The connection owns the body.
	daemontest.Must(t, err)
	t.Cleanup(func() { _ = overWeb.CloseNow() })

	daemontest.Eventually(t, "a face each for TCP, UDP and WebSocket", func() bool { return server.Status().Faces == before+3 })
}
