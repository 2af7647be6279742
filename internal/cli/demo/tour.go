package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/icdn-go/icdn/internal/client"
)

const rowFormat = "  %-4s %-5s %9s %9s %9s %9s %9s\n"

// tour is one run through the files.
type tour struct {
	*Network
	ctx       context.Context
	report    bytes.Buffer
	delivered uint64
	fetches   int
}

// Tour fetches a few files at several nodes, checks every copy, and tells who answered.
func (n *Network) Tour(ctx context.Context, out io.Writer) error {
	t := &tour{Network: n, ctx: ctx}
	t.printf("Partitions west (sea, snv, lax, den) and east (chi, nyc, atl) are up on loopback.\n")
	if n.website != nil {
		err := t.browse()
		_, writeErr := t.report.WriteTo(out)
		return errors.Join(err, writeErr)
	}
	t.printf("An origin serves %q as /demo. The columns count segments by who answered.\n", n.folder)
	for _, path := range n.files {
		err := t.visit(path)
		if _, writeErr := t.report.WriteTo(out); err != nil || writeErr != nil {
			return errors.Join(err, writeErr)
		}
	}
	fromOrigin := n.producer.Segments.Load()
	t.printf("\n%d fetches, each identical to its file. Of %d segments delivered, the origin sent %d: it was spared %.0f%%.\n",
		t.fetches, t.delivered, fromOrigin, 100*(1-float64(fromOrigin)/float64(t.delivered)))
	_, err := t.report.WriteTo(out)
	return err
}

func (t *tour) printf(format string, args ...any) { fmt.Fprintf(&t.report, format, args...) }

// edges returns a partition's nodes other than the file's RP, and that RP.
func (t *tour) edges(partition, path string) (edges []string, rp string) {
	for _, site := range sites {
		if site.Partitions[0] == partition {
			if rp = t.nodes[site.Name].Locate(nameOf(path)).RPs[0]; rp != site.Name {
				edges = append(edges, site.Name)
			}
		}
	}
	return edges, rp
}

func (t *tour) visit(path string) error {
	file, err := os.Open(filepath.Join(t.folder, path))
	if err != nil {
		return err
	}
	digest := sha256.New()
	size, err := io.Copy(digest, file)
	if err = errors.Join(err, file.Close()); err != nil {
		return err
	}
	west, westRP := t.edges("west", path)
	east, eastRP := t.edges("east", path)
	t.printf("\n%s, %s; its RPs are %s and %s\n", nameOf(path), humanize.IBytes(uint64(size)), westRP, eastRP)
	t.printf(rowFormat, "at", "", "own cache", "hot node", "RP", "origin", "time")
	fetch := func(partition string, nodes ...string) {
		for i := 0; i < len(nodes) && err == nil; i++ {
			err = t.fetch(nodes[i], partition, path, digest.Sum(nil))
		}
	}
	fetch("west", west[0], west[1], west[0], west[0])
	if err == nil && size <= tourFileLimit {
		err = waitUntil(t.ctx, "the hot announcement", func() bool { return slices.Contains(t.nodes[west[2]].Locate(nameOf(path)).Hot, west[0]) })
		t.printf("  (%s announces it as hot)\n", west[0])
	}
	fetch("west", west[2])
	fetch("east", east...)
	return err
}

func (t *tour) fetch(at, partition, path string, want []byte) error {
	node := t.nodes[at]
	conn, err := client.Dial(t.ctx, node.ClientTransport())
	if err != nil {
		return err
	}
	defer conn.Close()
	before, digest, began := node.Status().Answers, sha256.New(), time.Now()
	download, err := conn.Get(nameOf(path), digest, nil)
	if err != nil {
		return fmt.Errorf("fetching at %s: %w", at, err)
	} else if !bytes.Equal(digest.Sum(nil), want) {
		return fmt.Errorf("the copy of %q fetched at %s differs from the file", path, at)
	}
	elapsed, after := time.Since(began), node.Status().Answers
	count := func(source string) string {
		if after[source] == before[source] {
			return "."
		}
		return fmt.Sprint(after[source] - before[source])
	}
	t.printf(rowFormat, at, partition, count("own_cache"), count("hot_node"), count("rp"), count("origin"), fmt.Sprintf("%.1f ms", elapsed.Seconds()*1000))
	t.delivered += download.Segments
	t.fetches++
	return nil
}
