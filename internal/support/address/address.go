// Package address parses the URIs of sockets, such as udp://host:6363 and unix:///path.
package address

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
)

// Address is a parsed URI.
type Address struct {
	// Scheme is unix, tcp, tls, udp or ws.
	Scheme string
	// Family is "4" or "6" if the URI said so, as in udp4://.
	Family string
	// Host is a name, an IP address, empty for every interface, or a Unix socket's path.
	Host string
	Port uint16
}

// Parse reads a URI with one of the given schemes. The port defaults to 6363, or 9696 for ws.
func Parse(uri string, schemes ...string) (Address, error) {
	scheme, rest, _ := strings.Cut(uri, "://")
	scheme = strings.ToLower(scheme)
	a := Address{Scheme: strings.TrimRight(scheme, "46"), Host: rest, Port: 6363}
	a.Family = scheme[len(a.Scheme):]
	if rest == "" || len(a.Family) > 1 || !slices.Contains(schemes, a.Scheme) {
		return a, fmt.Errorf("%q is not an address that starts with %s://", uri, strings.Join(schemes, ":// or "))
	}
	switch a.Scheme {
	case "unix":
		a.Port = 0
		return a, nil
	case "ws":
		a.Port = 9696
	}
	rest = strings.TrimSuffix(rest, "/")
	if !strings.Contains(rest, ":") || strings.HasSuffix(rest, "]") {
		rest += ":" + strconv.Itoa(int(a.Port))
	}
	host, portText, err := net.SplitHostPort(rest)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if err != nil || portErr != nil || strings.ContainsAny(host, "/ @?#=") {
		return a, fmt.Errorf("%q needs HOST:PORT with a port up to 65535, and brackets round an IPv6 address", uri)
	}
	a.Host, a.Port = strings.ToLower(host), uint16(port)
	if ip, err := netip.ParseAddr(host); err == nil {
		a.Host = ip.Unmap().String()
	}
	return a, nil
}

// ParseRemote is Parse for an address to connect to, which needs a host and a port.
func ParseRemote(uri string, schemes ...string) (Address, error) {
	a, err := Parse(uri, schemes...)
	if ip, _ := netip.ParseAddr(a.Host); err == nil && a.Scheme != "unix" && (a.Host == "" || a.Port == 0 || ip.IsUnspecified()) {
		err = fmt.Errorf("%q needs the host and port at which others reach it", uri)
	}
	return a, err
}

// Of returns the address of an IP endpoint in NFD's canonical form, such as udp4://127.0.0.1:6363.
func Of(scheme string, endpoint netip.AddrPort) Address {
	ip := endpoint.Addr().Unmap()
	a := Address{Scheme: scheme, Family: "6", Host: ip.String(), Port: endpoint.Port()}
	if ip.Is4() {
		a.Family = "4"
	}
	return a
}

// Endpoint returns the IP address and port, if the host is an IP address.
func (a Address) Endpoint() (netip.AddrPort, bool) {
	ip, err := netip.ParseAddr(a.Host)
	return netip.AddrPortFrom(ip, a.Port), err == nil
}

// IsLoopback reports whether the host is a loopback address or "localhost".
func (a Address) IsLoopback() bool {
	endpoint, _ := a.Endpoint()
	return endpoint.Addr().IsLoopback() || a.Host == "localhost"
}

// Network returns the network's name for package net.
func (a Address) Network() string {
	if a.Scheme == "ws" || a.Scheme == "tls" {
		return "tcp" + a.Family
	}
	return a.Scheme + a.Family
}

// Target returns the address for package net.
func (a Address) Target() string {
	if a.Scheme == "unix" {
		return a.Host
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port)))
}

// Plain returns the URI without the family, the form in which two addresses are compared.
func (a Address) Plain() string { return a.Scheme + "://" + a.Target() }

func (a Address) String() string { return a.Scheme + a.Family + "://" + a.Target() }

// DefaultSockets returns where a local forwarder is looked for: NFD's path, then one that any user
// can create.
func DefaultSockets() []Address {
	system, runtimeFolder := "/var/run/nfd/nfd.sock", os.Getenv("XDG_RUNTIME_DIR")
	if runtime.GOOS == "linux" {
		system = "/run/nfd/nfd.sock"
	}
	if runtimeFolder == "" {
		runtimeFolder = filepath.Join(os.TempDir(), "icdn-"+strconv.Itoa(os.Getuid()))
	}
	return []Address{{Scheme: "unix", Host: system}, {Scheme: "unix", Host: filepath.Join(runtimeFolder, "icdnd.sock")}}
}
