package daemon

import (
	"cmp"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/admin"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/logging"
)

const maxAdminConnections = 256

// AdminAddress returns the HOST:PORT of the admin server, or "" if there is none.
func (d *Daemon) AdminAddress() string { return d.adminAddress }

func (d *Daemon) serveAdmin() error {
	c := d.config()
	if c.Admin == "off" {
		return nil
	}
	listener, err := net.Listen("tcp", cmp.Or(c.Admin, config.DefaultAdmin))
	if err != nil && c.Admin != "" {
		return c.Errorf("admin", "%w", err)
	} else if err != nil {
		d.log.Warn("no admin server; set `admin` to a free address", "cause", err)
		return nil
	}
	d.adminGate.Most, d.adminGate.Admits = maxAdminConnections, func(ip netip.Addr) bool { return d.config().Allow.Admin.Admits(ip) }
	d.adminAddress = listener.Addr().String()
	d.admin = &http.Server{
		Handler:           admin.Handler(d, func() admin.Options { return admin.Options{Token: d.config().AdminToken, Pprof: d.config().Pprof} }),
		ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10, ErrorLog: logging.ForHTTP(d.log),
	}
	go func() { _ = d.admin.Serve(d.adminGate.Guard(listener)) }() // it returns when closed
	return nil
}

// Overview returns what the live page shows. Neighbours and upstreams come first in its lists.
func (d *Daemon) Overview() admin.Overview {
	o := admin.Overview{Status: d.Status(), Version: Version(), Nodes: []admin.Site{}, FaceList: []admin.Face{}}
	d.hub.Do(func() {
		endpoints := d.hub.Endpoints()
		for _, upstream := range []bool{true, false} {
			for _, e := range endpoints {
				if e.Held() == upstream && len(o.FaceList) < admin.MaxListed {
					o.FaceList = append(o.FaceList, admin.Face{ID: e.Face.ID(), Remote: e.Remote, Upstream: upstream, BytesIn: e.BytesIn, BytesOut: e.BytesOut})
				}
			}
		}
	})
	known := d.directory.Load()
	if known == nil {
		return o
	}
	own := known.Node(o.Name).Partitions
	for _, near := range []bool{true, false} {
		for _, node := range known.Nodes {
			if slices.ContainsFunc(node.Partitions, func(p string) bool { return slices.Contains(own, p) }) == near && len(o.Nodes) < admin.MaxListed {
				o.Nodes = append(o.Nodes, admin.Site{Name: node.Name, Partitions: node.Partitions, Location: node.Location})
			}
		}
	}
	return o
}
