package cli

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/config"
	"github.com/icdn-go/icdn/internal/daemon/keyfile"
	"github.com/icdn-go/icdn/ndn"
)

const (
	firstNodePort  = 7001
	firstAdminPort = 9001
	sampleOrigin   = "udp://127.0.0.1:7100"
)

func initCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "init [DIR]", Short: "Write the directory, configs and keys for a new network", Args: arguments(0, 1),
		Example: "  icdnd init net\n  icdnd init net --node sea=192.0.2.1 --node lax=192.0.2.2 --origin /video=udp://192.0.2.9",
	}
	nodes := cmd.Flags().StringSlice("node", []string{"sea", "lax", "den"}, "a node as `NAME[=ADDRESS]`; an address without a scheme is tls://; without one, on loopback")
	origins := cmd.Flags().StringSlice("origin", []string{"/video"}, "an origin as `PREFIX[=ADDRESS]`; without an address, on loopback")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		network, err := planNetwork(*nodes, *origins)
		if err != nil {
			return err
		}
		return writeNetwork(append(args, ".")[0], network)
	}
	return cmd
}

// splitAddress cuts NAME=ADDRESS at the last = before the scheme, since a name may hold one too.
func splitAddress(argument, fallback string) (name, address string) {
	head, _, hasScheme := strings.Cut(argument, "://")
	if at := strings.LastIndex(head, "="); hasScheme && at >= 0 {
		return argument[:at], argument[at+1:]
	}
	return argument, fallback
}

// bracketed makes a bare IPv6 address fit for a URI.
func bracketed(host string) string {
	if ip, err := netip.ParseAddr(host); err == nil && ip.Is6() {
		return "[" + host + "]"
	}
	return host
}

func planNetwork(nodes, origins []string) (*directory.Directory, error) {
	network := &directory.Directory{}
	for i, argument := range nodes {
		name, address := splitAddress(argument, fmt.Sprintf("udp://127.0.0.1:%d", firstNodePort+i))
		if before, host, found := strings.Cut(name, "="); found {
			name, address = before, "tls://"+bracketed(host)
		}
		if strings.EqualFold(name, "network") || strings.EqualFold(name, "origin") {
			return nil, fmt.Errorf("%s.yaml has another use; give the node another name", name)
		}
		// The name stands in for the key until the files are written.
		network.Nodes = append(network.Nodes, directory.Node{Name: name, Address: address, PublicKey: []byte(name), Partitions: []string{"main"}})
	}
	for _, argument := range origins {
		uri, address := splitAddress(argument, sampleOrigin)
		prefix, err := ndn.ParseName(uri)
		if err != nil && strings.Contains(uri, "=") {
			return nil, fmt.Errorf("--origin: %w; an origin's address needs its scheme, as in /video=udp://192.0.2.9", err)
		} else if err != nil {
			return nil, fmt.Errorf("--origin: %w", err)
		}
		if at := slices.IndexFunc(network.Origins, func(o directory.Origin) bool { return o.Prefix.Equal(prefix) }); at >= 0 {
			network.Origins[at].Addresses = append(network.Origins[at].Addresses, address)
		} else {
			network.Origins = append(network.Origins, directory.Origin{Prefix: prefix, Addresses: []string{address}})
		}
	}
	return network, network.Check()
}

func nodeFile(node directory.Node, index int) string {
	text := fmt.Sprintf("name: %q\ndirectory: network.yaml\nkey: %q\n", node.Name, node.Name+".key")
	if ip, _ := config.Address(node.Address).Endpoint(); ip.Addr().IsLoopback() {
		text += fmt.Sprintf("listen: [%q, %q]\nadmin: 127.0.0.1:%d\n", "unix://"+node.Name+".sock", node.Address, firstAdminPort+index)
	}
	return text + "cache: {size: 256MiB, policy: hotcold}\n"
}

func directoryFile(network *directory.Directory) string {
	var text strings.Builder
	text.WriteString("# The directory. Every node needs the same copy.\nepoch: 10s\nnodes:\n")
	for _, node := range network.Nodes {
		fmt.Fprintf(&text, "  - name: %q\n    address: %q\n    public_key: %q\n    partitions: [main]\n", node.Name, node.Address, node.PublicKey)
	}
	text.WriteString("origins:\n")
	for _, origin := range network.Origins {
		fmt.Fprintf(&text, "  - prefix: %q\n    addresses: [\"%s\"]\n", origin.Prefix, strings.Join(origin.Addresses, `", "`))
	}
	return text.String()
}

// writeNetwork writes every file or, after a failure, none.
func writeNetwork(folder string, network *directory.Directory) (err error) {
	var written []string
	defer func() {
		for _, path := range written {
			if err != nil {
				err = errors.Join(err, os.Remove(path))
			} else {
				fmt.Println(path)
			}
		}
		if err == nil {
			fmt.Fprintf(os.Stderr, "Start each node with: icdnd run -c %s\n", shellQuote(filepath.Join(folder, network.Nodes[0].Name+".yaml")))
		}
	}()
	write := func(name string, create func(path string) error) {
		if path := filepath.Join(folder, name); err == nil {
			if err = create(path); err == nil {
				written = append(written, path)
			}
		}
	}
	writeText := func(name, text string) {
		write(name, func(path string) error { return keyfile.WriteNew(path, []byte(text), 0o644) })
	}
	err = os.MkdirAll(folder, 0o755)
	for i := range network.Nodes {
		node := &network.Nodes[i]
		writeText(node.Name+".yaml", nodeFile(*node, i))
		write(node.Name+".key", func(path string) (err error) {
			node.PublicKey, err = keyfile.Generate(path)
			return err
		})
	}
	writeText("network.yaml", directoryFile(network))
	if slices.ContainsFunc(network.Origins, func(o directory.Origin) bool { return o.Addresses[0] == sampleOrigin }) {
		writeText("origin.yaml", "# A plain forwarder for the origin's producers.\nname: origin\n"+
			fmt.Sprintf("listen: [\"unix://origin.sock\", %q]\nadmin: 127.0.0.1:9100\ncache: {size: 0}\n", sampleOrigin))
	}
	return err
}
