package address

import (
	"fmt"
	"net/netip"
	"slices"
)

// Subnet is written as 192.0.2.0/24, or as one address.
type Subnet netip.Prefix

// UnmarshalText parses a subnet.
func (s *Subnet) UnmarshalText(text []byte) error {
	prefix, err := netip.ParsePrefix(string(text))
	if ip, notIP := netip.ParseAddr(string(text)); notIP == nil {
		prefix, err = ip.Unmap().Prefix(ip.Unmap().BitLen())
	}
	if *s = Subnet(prefix); err != nil {
		return fmt.Errorf("%q is not an IP address or a subnet such as 192.0.2.0/24", text)
	}
	return nil
}

// AllowList says who may use a listener.
type AllowList []Subnet

// Lists reports whether an address is in one of the subnets.
func (l AllowList) Lists(ip netip.Addr) bool {
	return slices.ContainsFunc(l, func(s Subnet) bool { return netip.Prefix(s).Contains(ip.Unmap().WithZone("")) })
}

// Admits is Lists, except that an empty list admits everyone.
func (l AllowList) Admits(ip netip.Addr) bool { return len(l) == 0 || l.Lists(ip) }

// SubnetOf returns the /24 or /56 that an address is in, which is taken to be one site.
func SubnetOf(ip netip.Addr) netip.Prefix {
	if ip.Is4() {
		return netip.PrefixFrom(ip, 24).Masked()
	}
	return netip.PrefixFrom(ip, 56).Masked()
}
