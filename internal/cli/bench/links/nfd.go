package links

import (
	"context"
	"fmt"
	"slices"
)

// nfdConfig has unicast faces only, and leaves everything that bears on speed at NFD's default.
const nfdConfig = `log {
  default_level WARN
}
face_system {
  general {
    enable_congestion_marking yes
  }
  unix {
    path %q
  }
  tcp {
    port %[2]d
    enable_v6 no
  }
  udp {
    port %[2]d
    enable_v6 no
    mcast no
  }
}
authorizations {
  authorize {
    certfile any
    privileges {
      faces
      fib
      strategy-choice
    }
  }
}
rib {
  localhost_security {
    trust-anchor {
      type any
    }
  }
}
`

// nfdContender is two NFDs joined by a face of a scheme, with further arguments for `nfdc face create`.
func nfdContender(name, scheme string, faceOptions ...string) contender {
	return contender{
		name: name, rival: true, programs: []string{"nfd", "nfdc"},
		start: func(ctx context.Context, t *trial) error { return startNFDs(ctx, t, scheme, faceOptions) },
	}
}

func startNFDs(ctx context.Context, t *trial, scheme string, faceOptions []string) error {
	for _, e := range []end{t.far, t.near} {
		if err := e.write("nfd.conf", fmt.Sprintf(nfdConfig, e.socketPath(), e.address.Port())); err != nil {
			return err
		}
		if err := t.startServer(e, e.command(ctx, "nfd", "--config", "nfd.conf"), "nfd.log"); err != nil {
			return err
		}
	}
	uriOf := func(e end) string { return fmt.Sprintf("%s://%s", scheme, e.address) }
	createFace := func(from, to end) error {
		return nfdc(ctx, from, slices.Concat([]string{"face", "create", "remote", uriOf(to), "persistency", "permanent"}, faceOptions)...)
	}
	// A TCP connection makes its face at the far end. A UDP face needs its options at both ends.
	if scheme == "udp4" {
		if err := createFace(t.far, t.near); err != nil {
			return err
		}
	}
	if err := createFace(t.near, t.far); err != nil {
		return err
	}
	if err := nfdc(ctx, t.near, "route", "add", "prefix", ndnPrefix, "nexthop", uriOf(t.far)); err != nil {
		return err
	}
	// The producer can register once the far NFD lists its routes.
	return nfdc(ctx, t.far, "status", "report")
}

// nfdc repeats a command until it succeeds, since NFD refuses commands while it starts.
func nfdc(ctx context.Context, e end, arguments ...string) error {
	return waitFor(ctx, "NFD to accept a command", func(ctx context.Context) error {
		return e.run(e.command(ctx, "nfdc", arguments...), "nfdc.log")
	})
}
