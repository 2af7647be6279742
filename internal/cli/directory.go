package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/daemon/dirstore"
	"github.com/icdn-go/icdn/internal/support/yamlfile"
	"github.com/icdn-go/icdn/ndn"
)

const maxChangesShown = 200

// directoryTool holds the flags that the directory commands share.
type directoryTool struct {
	access dirstore.Access
	dryRun bool
}

func directoryCommand() *cobra.Command {
	tool := &directoryTool{}
	cmd := group("directory", "Read or change the directory at a URL: etcd://HOST:PORT,.../PREFIX, or a file",
		tool.push(), tool.pull(), tool.addNode(), tool.removeNode(), tool.addOrigin(), tool.removeOrigin(), tool.partition())
	flags := cmd.PersistentFlags()
	flags.StringVar(&tool.access.CA, "ca", "", "trust etcd's certificate if the one in `FILE` signed it")
	flags.StringVar(&tool.access.Cert, "cert", "", "the client certificate `FILE` for etcd")
	flags.StringVar(&tool.access.Key, "key", "", "that certificate's key `FILE`")
	flags.StringVar(&tool.access.User, "user", "", "the etcd user's `NAME`")
	flags.StringVar(&tool.access.PasswordFile, "password-file", "", "the `FILE` with that user's password (default: $ICDN_ETCD_PASSWORD)")
	flags.BoolVar(&tool.dryRun, "dry-run", false, "show what would change, and change nothing")
	return cmd
}

func (t *directoryTool) read(ctx context.Context, location string) (*directory.Directory, error) {
	store, err := dirstore.Open(location, t.access, dirstore.Follower{})
	if err != nil {
		return nil, err
	}
	defer store.Close()
	return store.Pull(ctx)
}

// edit changes a copy of the directory, checks it, shows the difference and pushes it.
func (t *directoryTool) edit(ctx context.Context, location string, change func(*directory.Directory) error) error {
	store, err := dirstore.Open(location, t.access, dirstore.Follower{})
	if err != nil {
		return err
	}
	defer store.Close()
	after := &directory.Directory{}
	before, err := store.Pull(ctx)
	if err == nil {
		*after = *before
		after.Nodes, after.Origins = slices.Clone(before.Nodes), slices.Clone(before.Origins)
	} else if before = nil; !errors.Is(err, dirstore.ErrEmpty) {
		return err
	}
	if err := change(after); err != nil {
		return err
	} else if err := after.Check(); err != nil {
		return fmt.Errorf("the result would not be valid: %w", err)
	}
	changes := dirstore.Diff(before, after)
	if len(changes) == 0 && dirstore.LacksKeyIndex(store, after) {
		changes = []string{"+ the index of the origins' keys"}
	}
	for _, line := range changes[:min(len(changes), maxChangesShown)] {
		fmt.Println(line)
	}
	if len(changes) > maxChangesShown {
		fmt.Printf("and %d more\n", len(changes)-maxChangesShown)
	}
	switch {
	case len(changes) == 0:
		fmt.Println("no change")
	case t.dryRun:
		fmt.Fprintln(os.Stderr, "nothing was pushed")
	default:
		return store.Push(ctx, after)
	}
	return nil
}

func (t *directoryTool) push() *cobra.Command {
	return &cobra.Command{
		Use: "push FILE URL", Short: "Check a file, show what it changes, and make it the directory", Args: arguments(2, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			pushed, err := directory.Load(args[0])
			if err != nil {
				return err
			}
			return t.edit(cmd.Context(), args[1], func(d *directory.Directory) error { *d = *pushed; return nil })
		},
	}
}

func printDirectory(d *directory.Directory) error {
	text, err := dirstore.YAML(d)
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	return err
}

func (t *directoryTool) pull() *cobra.Command {
	return &cobra.Command{
		Use: "pull URL", Short: "Print the directory as YAML", Args: arguments(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			d, err := t.read(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			return printDirectory(d)
		},
	}
}

// upsert applies KEY=VALUE settings to the element that matches, or to a new one.
func upsert[T any](list *[]T, fresh T, matches func(T) bool, settings []string) error {
	at := slices.IndexFunc(*list, matches)
	if at < 0 {
		at, *list = len(*list), append(*list, fresh)
	}
	for _, setting := range settings {
		if err := yamlfile.Set(setting, &(*list)[at]); err != nil {
			return err
		}
	}
	return nil
}

func remove[T any](list *[]T, what string, matches func(T) bool) error {
	if !slices.ContainsFunc(*list, matches) {
		return fmt.Errorf("the directory has no %s", what)
	}
	*list = slices.DeleteFunc(*list, matches)
	return nil
}

func (t *directoryTool) editCommand(use, short, example string, most int, change func(d *directory.Directory, which string, settings []string) error) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Example: example, Args: arguments(2, most),
		RunE: func(cmd *cobra.Command, args []string) error {
			return t.edit(cmd.Context(), args[0], func(d *directory.Directory) error { return change(d, args[1], args[2:]) })
		},
	}
}

func (t *directoryTool) addNode() *cobra.Command {
	return t.editCommand("add-node URL NAME KEY=VALUE...", "Add a node, or change the given keys of one",
		"  icdnd directory add-node network.yaml den address=tls://192.0.2.3 public_key=$(icdnd keygen den.key) partitions=west", 20,
		func(d *directory.Directory, name string, settings []string) error {
			return upsert(&d.Nodes, directory.Node{Name: name}, func(n directory.Node) bool { return n.Name == name }, settings)
		})
}

func (t *directoryTool) removeNode() *cobra.Command {
	return t.editCommand("remove-node URL NAME", "Remove a node", "", 2, func(d *directory.Directory, name string, _ []string) error {
		d.Underlay.Sites = slices.Clone(d.Underlay.Sites)
		for i, site := range d.Underlay.Sites {
			d.Underlay.Sites[i].Nodes = slices.DeleteFunc(slices.Clone(site.Nodes), func(node string) bool { return node == name })
		}
		return remove(&d.Nodes, fmt.Sprintf("node %q", name), func(n directory.Node) bool { return n.Name == name })
	})
}

func (t *directoryTool) addOrigin() *cobra.Command {
	return t.editCommand("add-origin URL PREFIX KEY=VALUE...", "Add an origin, or change the given keys of one",
		"  icdnd directory add-origin network.yaml /web/shop host=shop.example http=https://origin.example\n"+
			"  icdnd directory add-origin network.yaml /web/shop aliases=www.shop.example 'rules=[{path: /static/*, ttl: 1h}]'", 20,
		func(d *directory.Directory, uri string, settings []string) error {
			prefix, err := ndn.ParseName(uri)
			if err != nil {
				return err
			}
			return upsert(&d.Origins, directory.Origin{Prefix: prefix}, func(o directory.Origin) bool { return o.Prefix.Equal(prefix) }, settings)
		})
}

func (t *directoryTool) removeOrigin() *cobra.Command {
	return t.editCommand("remove-origin URL PREFIX", "Remove an origin", "", 2, func(d *directory.Directory, uri string, _ []string) error {
		prefix, err := ndn.ParseName(uri)
		if err != nil {
			return err
		}
		return remove(&d.Origins, "origin "+prefix.String(), func(o directory.Origin) bool { return o.Prefix.Equal(prefix) })
	})
}
