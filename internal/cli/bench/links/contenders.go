package links

import (
	"context"
	"slices"
)

const (
	icdndName       = "icdnd"
	nginxName       = "nginx"
	nfdUDPName      = "nfd-udp"
	nfdReliableName = "nfd-reliable"
	nfdTCPName      = "nfd-tcp"
)

// contender is a way to carry traffic across the link.
type contender struct {
	name string
	// rival is false for icdnd, which takes part in every row.
	rival bool
	// programs must be on PATH.
	programs []string
	// start returns once the contender runs. One for HTTP then listens on proxyAddress and fetches from
	// the web server. One for NDN listens on both ends' sockets and routes ndnPrefix to the far end.
	start func(context.Context, *trial) error
}

var rivals = []contender{
	{name: nginxName, rival: true, programs: []string{"nginx"}, start: startNginx},
	nfdContender(nfdUDPName, "udp4"),
	nfdContender(nfdReliableName, "udp4", "reliability", "on"),
	nfdContender(nfdTCPName, "tcp4"),
}

// LinkKinds returns the schemes by which the two icdnd nodes can be joined.
func LinkKinds() []string { return []string{"tls", "udp", "tcp"} }

// ContenderNames returns icdnd, which stands for one contender for each kind of link, and its rivals.
func ContenderNames() []string {
	names := []string{icdndName}
	for _, rival := range rivals {
		names = append(names, rival.name)
	}
	return names
}

func selectContenders(o Options) (selected []contender) {
	for _, rival := range rivals {
		if slices.Contains(o.Contenders, rival.name) {
			selected = append(selected, rival)
		}
	}
	if slices.Contains(o.Contenders, icdndName) {
		for _, scheme := range o.Links {
			selected = append(selected, nodesContender(scheme))
		}
	}
	return selected
}
