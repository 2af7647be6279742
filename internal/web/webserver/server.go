package webserver

import (
	"cmp"
	"net"
	"net/url"

	"github.com/icdn-go/icdn/directory"
)

// server is one of a site's web servers. It is comparable.
type server struct {
	scheme string
	// authority is the host of its URL, with the port if the URL has one.
	authority string
	// basePath is escaped, and does not end in a slash.
	basePath string
	// host is what it is sent as Host.
	host string
}

// serversOf returns a site's web server and then its backups.
func serversOf(site *directory.Origin) ([]server, error) {
	var servers []server
	for _, text := range append([]string{site.HTTP}, site.Backups...) {
		base, err := url.Parse(text)
		if err != nil {
			return nil, err
		}
		servers = append(servers, server{
			scheme:    base.Scheme,
			authority: base.Host,
			basePath:  base.EscapedPath(),
			host:      cmp.Or(site.OriginHost, base.Host),
		})
	}
	return servers, nil
}

func (s server) String() string { return s.scheme + "://" + s.authority + s.basePath }

// address returns the host and port to connect to.
func (s server) address() string {
	name, port := splitAuthority(s.authority)
	return net.JoinHostPort(name, cmp.Or(port, defaultPort(s.scheme)))
}

// splitAuthority returns a host without brackets, and the port if there is one.
func splitAuthority(authority string) (name, port string) {
	parsed := url.URL{Host: authority}
	return parsed.Hostname(), parsed.Port()
}

func defaultPort(scheme string) string {
	if scheme == "https" {
		return "443"
	}
	return "80"
}
