package config

import (
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

const minTokenLength = 12

var validZone = regexp.MustCompile(`^([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}$`)

// Address returns an address that Load has checked.
func Address(uri string) address.Address {
	a, _ := address.Parse(uri, "unix", "udp", "tcp", "ws", "tls")
	return a
}

// checkAddresses checks the keys that concern sockets, and makes Unix paths absolute.
func (c *Config) checkAddresses() error {
	var problems []error
	check := func(key string, err error) {
		if err != nil {
			problems = append(problems, c.Errorf(key, "%w", err))
		}
	}
	normalize := func(key string, uri *string, parse func(string, ...string) (address.Address, error), schemes ...string) {
		a, err := parse(*uri, schemes...)
		if err == nil && a.Scheme == "unix" {
			a.Host, err = filepath.Abs(c.path(a.Host))
		}
		if err == nil && a.Scheme == "tls" && c.DirectoryPath == "" {
			err = errors.New("tls:// needs a `directory`, which has the nodes' keys")
		}
		check(key, err)
		if err == nil {
			*uri = a.String()
		}
	}
	for i := range c.Listen {
		key := fmt.Sprintf("listen[%d]", i)
		if normalize(key, &c.Listen[i], address.Parse, "unix", "udp", "tcp", "ws", "tls"); slices.Index(c.Listen, c.Listen[i]) < i {
			check(key, errors.New("is listed twice"))
		}
	}
	if c.Attach != "" {
		if normalize("attach", &c.Attach, address.ParseRemote, "unix", "tcp"); slices.Contains(c.Listen, c.Attach) {
			check("attach", errors.New("is this node's own address; give the other forwarder's"))
		}
	}
	for i := range c.Faces {
		key := fmt.Sprintf("faces[%d]", i)
		normalize(key+".address", &c.Faces[i].Address, address.ParseRemote, "udp", "tcp", "unix", "tls")
		check(key+".mtu", checkMTU(c.Faces[i].MTU))
		isUDP := Address(c.Faces[i].Address).Scheme == "udp"
		if c.Faces[i].MTU != 0 && !isUDP {
			check(key+".mtu", errors.New("only a UDP face has one"))
		}
		if c.Faces[i].Reliability != nil && !isUDP {
			check(key+".reliability", errors.New("is only for a UDP face; any other is reliable by itself"))
		}
	}
	for i := range c.Routes {
		key := fmt.Sprintf("routes[%d]", i)
		normalize(key+".face", &c.Routes[i].Face, address.ParseRemote, "udp", "tcp", "unix", "tls")
		if prefix := c.Routes[i].Prefix; prefix == nil || prefix.Len() > fw.MaxPrefixLength {
			check(key+".prefix", fmt.Errorf("want a name of up to %d components", fw.MaxPrefixLength))
		}
	}
	check("mtu", checkMTU(c.MTU))
	if c.Admin != "off" {
		check("admin", checkHostPort(c.Admin))
		host, _, err := net.SplitHostPort(c.Admin)
		if err == nil && host != "localhost" && !net.ParseIP(host).IsLoopback() && c.AdminToken == "" {
			check("admin", fmt.Errorf("is not on loopback, so it needs `admin_token` or %s", AdminTokenVariable))
		}
	}
	if c.AdminToken != "" && len(c.AdminToken) < minTokenLength {
		check("admin_token", fmt.Errorf("needs at least %d characters", minTokenLength))
	}
	return errors.Join(problems...)
}

func checkMTU(mtu int) error {
	if mtu != 0 && (mtu < link.MinMTU || mtu > ndn.MaxPacketSize) {
		return fmt.Errorf("must be from %d to %d", link.MinMTU, ndn.MaxPacketSize)
	}
	return nil
}

func checkHostPort(text string) error {
	_, port, _ := net.SplitHostPort(text)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil && text != "" {
		return fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:9001", text)
	}
	return nil
}

func (c *Config) checkGateway() error {
	if c.AccessLog != "" && c.AccessLog != "off" {
		c.AccessLog = c.path(c.AccessLog)
	}
	for _, setting := range [][2]string{{"http", c.HTTP}, {"https", c.HTTPS}, {"dns", c.DNS}} {
		if err := checkHostPort(setting[1]); err != nil {
			return c.Errorf(setting[0], "%w", err)
		} else if setting[1] != "" && c.DirectoryPath == "" {
			return c.Errorf(setting[0], "needs a `directory`, which lists the hosts to serve")
		}
	}
	if c.DNSZone = strings.Trim(strings.ToLower(c.DNSZone), "."); c.DNSZone != "" && (c.DNS == "" || !validZone.MatchString(c.DNSZone)) {
		return c.Errorf("dns_zone", "want a domain such as cdn.example, and `dns` beside it")
	}
	return c.loadCertificates()
}
