package directory

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/ndn"
)

const (
	maxRPs              = 8
	maxPartitionSize    = 256
	maxOriginAddresses  = 8
	maxOriginKeys       = 4
	maxPrefixComponents = 32
	maxProblems         = 20
)

var validName = regexp.MustCompile(`^[\pL\pN][\pL\pN._-]{0,62}$`)

// checker collects a directory's mistakes.
type checker struct {
	source   *yamlfile.Source
	problems []error
	seen     map[[2]string]string
}

func (c *checker) failIf(bad bool, key, format string, args ...any) {
	if bad && len(c.problems) < maxProblems {
		c.problems = append(c.problems, c.source.Errorf(key, format, args...))
	}
}

func (c *checker) unique(kind, value, key string) {
	other, taken := c.seen[[2]string{kind, value}]
	c.failIf(taken && value != "", key, "%q is also %s; each needs its own", value, other)
	c.seen[[2]string{kind, value}] = key
}

func (c *checker) address(key string, uri *string, schemes ...string) {
	parsed, err := address.ParseRemote(*uri, schemes...)
	if c.failIf(err != nil, key, "%w", err); err == nil {
		*uri = parsed.Plain()
	}
}

func (d *Directory) check(source *yamlfile.Source) error {
	c := &checker{source: source, seen: map[[2]string]string{}}
	d.Epoch = cmp.Or(d.Epoch, 10*time.Second)
	d.Heartbeat, d.RPs = cmp.Or(d.Heartbeat, min(d.Epoch/10, time.Second)), cmp.Or(d.RPs, 1)
	d.Spread = dht.Spread{After: cmp.Or(d.Spread.After, 128), Run: cmp.Or(d.Spread.Run, 32)}
	c.failIf(d.Epoch < 100*time.Millisecond, "epoch", "must be at least 100ms")
	c.failIf(d.Epoch >= 100*time.Millisecond && (d.Heartbeat < 10*time.Millisecond || d.Heartbeat > d.Epoch),
		"heartbeat", "must be from 10ms up to the epoch")
	c.failIf(d.RPs < 1 || d.RPs > maxRPs, "rps", "must be from 1 to %d", maxRPs)
	c.failIf(len(d.Nodes) == 0, "nodes", "lists no node; `icdnd init` writes a directory to start from")

	sizes := map[string]int{}
	for i := range d.Nodes {
		key := fmt.Sprintf("nodes[%d]", i)
		c.node(key, &d.Nodes[i])
		for _, partition := range d.Nodes[i].Partitions {
			sizes[partition]++
			c.failIf(sizes[partition] == maxPartitionSize+1, key+".partitions", "%q has over %d nodes; split it", partition, maxPartitionSize)
		}
	}
	d.byPrefix, d.byHost, d.prefixSizes = make(map[string]*Origin, len(d.Origins)), map[string]*Origin{}, nil
	for i := range d.Origins {
		origin := &d.Origins[i]
		c.origin(fmt.Sprintf("origins[%d]", i), origin)
		d.byPrefix[string(origin.Prefix)] = origin
		for _, host := range origin.Hosts() {
			d.byHost[host] = origin
		}
		if !slices.Contains(d.prefixSizes, len(origin.Prefix)) {
			d.prefixSizes = append(d.prefixSizes, len(origin.Prefix))
		}
	}
	c.underlay(d)
	slices.SortFunc(d.prefixSizes, func(a, b int) int { return b - a })
	return errors.Join(c.problems...)
}

func (c *checker) node(key string, node *Node) {
	const nameRule = "%q is not a name of up to 63 letters, digits, dots, dashes and underscores"
	c.failIf(!validName.MatchString(node.Name), key+".name", nameRule, node.Name)
	c.unique("name", node.Name, key+".name")
	c.address(key+".address", &node.Address, "tls", "udp", "tcp")
	c.unique("address", node.Address, key+".address")
	c.failIf(len(node.PublicKey) == 0, key+".public_key", "is missing; `icdnd keygen FILE` makes one")
	c.unique("key", node.PublicKey.String(), key+".public_key")
	c.unique("key", node.NextKey.String(), key+".next_key")
	if len(node.Partitions) == 0 {
		node.Partitions = []string{"default"}
	}
	for i, partition := range node.Partitions {
		c.failIf(!validName.MatchString(partition), key+".partitions", nameRule, partition)
		c.failIf(slices.Index(node.Partitions, partition) < i, key+".partitions", "%q is listed twice", partition)
	}
	onEarth := len(node.Location) == 2 && math.Abs(node.Location[0]) <= 90 && math.Abs(node.Location[1]) <= 180
	c.failIf(len(node.Location) > 0 && !onEarth, key+".location", "want [latitude, longitude] in degrees")
	c.failIf(node.Weight < 0, key+".weight", "must be above 0")
}

func (c *checker) origin(key string, origin *Origin) {
	first, _ := origin.Prefix.Cut()
	scoped := slices.Equal(first, ndn.Generic("localhost")) || slices.Equal(first, ndn.Generic("localhop"))
	c.failIf(origin.Prefix == nil, key+".prefix", "is missing")
	c.failIf(scoped, key+".prefix", "names under /%s never leave a host or link", first)
	c.failIf(origin.Prefix.Len() > maxPrefixComponents, key+".prefix", "has more than %d components", maxPrefixComponents)
	c.unique("prefix", origin.Prefix.String(), key+".prefix")
	c.failIf((len(origin.Addresses) == 0) == (origin.HTTP == "") || len(origin.Addresses) > maxOriginAddresses,
		key+".addresses", "want 1 to %d addresses, such as [\"udp://192.0.2.1:6363\"], or else `http`", maxOriginAddresses)
	c.failIf(len(origin.PublicKeys) > maxOriginKeys, key+".public_key", "lists more than %d keys", maxOriginKeys)
	c.failIf(len(origin.PublicKeys) > 0 && origin.HTTP != "", key+".public_key", "is only for an origin with `addresses`; a web site's nodes sign for it")
	c.website(key, origin)
	for i := range origin.Addresses {
		c.address(fmt.Sprintf("%s.addresses[%d]", key, i), &origin.Addresses[i], "udp", "tcp", "unix", "tls")
		unproved := strings.HasPrefix(origin.Addresses[i], "tls://") && c.seen[[2]string{"address", origin.Addresses[i]}] == ""
		c.failIf(unproved, key+".addresses", "%q is no node's address, and only a node can be proved over tls://", origin.Addresses[i])
		c.failIf(slices.Index(origin.Addresses, origin.Addresses[i]) < i, key+".addresses", "%q is listed twice", origin.Addresses[i])
	}
}
