package links

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
)

const (
	directoryNode = `  - {name: %s, address: "%s://%s", public_key: "%s"}
`
	directoryOrigins = `origins:
  - {prefix: /web, host: %s, http: "http://%s", egress: [far]}
  - {prefix: %s, addresses: ["%s://%s"]}
`
	// nodeConfig leaves everything that bears on speed at its default.
	nodeConfig = `name: %s
directory: network.yaml
key: node.key
listen: [%q]
admin: %s
access_log: "off"
`
	// adminPortOffset keeps the two admin ports apart when both ends are on one host.
	adminPortOffset = 3000
)

// nodesContender is a CDN of two icdnd nodes, whose addresses in the directory have a scheme.
func nodesContender(scheme string) contender {
	return contender{
		name:  icdndName + "-" + scheme,
		start: func(ctx context.Context, t *trial) error { return startNodes(ctx, t, scheme) },
	}
}

func startNodes(ctx context.Context, t *trial, scheme string) error {
	if err := writeNodeFiles(t, scheme); err != nil {
		return err
	}
	// The far node listens before the near one starts, so that the near one's first call is answered.
	anyStatus := func(core.Status) bool { return true }
	for _, e := range []end{t.far, t.near} {
		if err := t.startServer(e, e.command(ctx, t.Icdnd, "run", "-c", "node.yaml"), "icdnd.log"); err != nil {
			return err
		}
		if err := waitForStatus(ctx, e, "start", anyStatus); err != nil {
			return err
		}
	}
	neighbourAlive := func(status core.Status) bool { return len(status.Peers) == 1 && status.Peers[0].Alive }
	for _, e := range []end{t.far, t.near} {
		if err := waitForStatus(ctx, e, "find its neighbour", neighbourAlive); err != nil {
			return err
		}
	}
	return nil
}

func writeNodeFiles(t *trial, scheme string) error {
	directory := "nodes:\n"
	for _, e := range []end{t.near, t.far} {
		key, err := keyfile.Generate(e.path("node.key"))
		if err != nil {
			return err
		}
		directory += fmt.Sprintf(directoryNode, e.name, scheme, e.address, key)
	}
	directory += fmt.Sprintf(directoryOrigins, siteHost, t.webAddress(), ndnPrefix, scheme, t.far.address)
	config := func(e end) string { return fmt.Sprintf(nodeConfig, e.name, e.socketURI(), adminAddress(e)) }
	return errors.Join(
		t.near.write("network.yaml", directory),
		t.far.write("network.yaml", directory),
		t.near.write("node.yaml", config(t.near)+"http: "+proxyAddress+"\n"),
		t.far.write("node.yaml", config(t.far)),
	)
}

func adminAddress(e end) string { return fmt.Sprintf("127.0.0.1:%d", e.address.Port()+adminPortOffset) }

func waitForStatus(ctx context.Context, e end, goal string, reached func(core.Status) bool) error {
	transport := &http.Transport{DialContext: e.host.DialContext}
	defer transport.CloseIdleConnections()
	return waitFor(ctx, fmt.Sprintf("the %s node to %s", e.name, goal), func(ctx context.Context) error {
		request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+adminAddress(e)+"/api/status", nil)
		if err != nil {
			return err
		}
		response, err := transport.RoundTrip(request)
		if err != nil {
			return err
		}
		defer response.Body.Close()
		var status core.Status
		if err := json.NewDecoder(response.Body).Decode(&status); err != nil {
			return err
		}
		if !reached(status) {
			return errors.New("its status does not show that")
		}
		return nil
	})
}
