package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/web/inproc"
	"github.com/icdn-go/icdn/ndn"
)

// segmentsAtOnce are read from an NDN origin for one client.
const segmentsAtOnce = 32

// serveNDN serves a content of an NDN origin. Its segments must be of one size, but for the last,
// and the first must have a FinalBlockId.
func (c call) serveNDN(w http.ResponseWriter, site *directory.Origin) error {
	if c.Method != http.MethodGet && c.Method != http.MethodHead {
		return &failure{http.StatusMethodNotAllowed, "an NDN origin takes only GET and HEAD"}
	}
	name, file := site.Prefix, c.URL.Path
	if strings.HasSuffix(file, "/") || file == "" {
		file += "index.html"
	}
	for part := range strings.SplitSeq(strings.TrimPrefix(file, "/"), "/") {
		name = name.Append(ndn.Generic(part))
	}
	if len(name) > ndn.MaxPacketSize/2 {
		return &failure{http.StatusRequestURITooLong, "the path is too long for a name"}
	} else if other := c.node.Origin(c.Context(), name); other == nil || other.Host != site.Host {
		return &failure{http.StatusNotFound, "the path belongs to another origin"}
	}
	reader := &segmentReader{Gateway: c.Gateway, ctx: c.Context()}
	err := reader.open(name)
	if nack, refused := errors.AsType[*client.NackError](err); refused && nack.Reason == ndn.NackNone {
		return &failure{http.StatusNotFound, fmt.Sprintf("the producer has nothing named %s", name)}
	} else if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	c.Misses.Add(1)
	_, version := reader.name.Split()
	header := w.Header()
	header["Via"], header["Cache-Status"] = c.via, []string{c.label + "; fwd=miss; detail=ndn"}
	header.Set("Etag", `"`+version.String()+`"`)
	header.Set("Cache-Control", fmt.Sprint("max-age=", int64(reader.freshness/time.Second)))
	if http.ServeContent(w, c.Request, path.Base(file), time.Time{}, io.NewSectionReader(reader, 0, reader.length)); reader.err != nil {
		panic(http.ErrAbortHandler)
	}
	return nil
}

// segmentReader is an io.ReaderAt for one client. The node's prefetch does the reading ahead.
type segmentReader struct {
	*Gateway
	ctx       context.Context
	name      ndn.Name
	length    int64
	size      int64 // of a segment
	freshness time.Duration
	err       error

	block   []byte
	blockAt int64
}

func (r *segmentReader) open(content ndn.Name) error {
	data, err := r.consumer.Ask(r.ctx, ndn.DiscoveryInterest(content), 0, r.options.OriginTimeout)
	if err == nil {
		r.name, err = ndn.DiscoveredName(data)
	}
	if err == nil && !r.name.HasPrefix(content) {
		err = fmt.Errorf("its metadata points elsewhere, to %s", r.name)
	}
	if err == nil {
		data, err = r.consumer.Ask(r.ctx, ndn.Interest{Name: segmentName(r.name, 0)}, 0, r.options.OriginTimeout)
	}
	if err != nil {
		return err
	}
	final, ok := data.FinalBlockID.Segment()
	if !ok || final > 1<<31 || final > 0 && len(data.Content) == 0 {
		return errors.New("its first segment has no FinalBlockId, so its length is unknown")
	}
	r.size, r.freshness, r.block = int64(len(data.Content)), data.Freshness, data.Content
	if final > 0 {
		data, err = r.consumer.Ask(r.ctx, ndn.Interest{Name: segmentName(r.name, int(final))}, 0, r.options.OriginTimeout)
	}
	r.length = int64(final)*r.size + int64(len(data.Content))
	return err
}

func (r *segmentReader) ReadAt(into []byte, offset int64) (n int, err error) {
	for n < len(into) && r.err == nil {
		if at := offset + int64(n) - r.blockAt; at >= 0 && at < int64(len(r.block)) {
			n += copy(into[n:], r.block[at:])
		} else {
			r.err = r.load((offset + int64(n)) / r.size)
		}
	}
	return n, r.err
}

func (r *segmentReader) load(first int64) error {
	r.blockAt = first * r.size
	r.block = append(r.block[:0], make([]byte, min(segmentsAtOnce*r.size, r.length-r.blockAt))...)
	return r.consumer.Fetch(r.ctx, &inproc.Batch{
		Content: r.name, Count: (len(r.block) + int(r.size) - 1) / int(r.size), Patience: r.options.OriginTimeout,
		Interest: func(i int) ndn.Interest { return ndn.Interest{Name: segmentName(r.name, int(first)+i)} },
		OnData: func(i int, data *ndn.Data) error {
			place := r.block[i*int(r.size) : min((i+1)*int(r.size), len(r.block))]
			if copy(place, data.Content); len(data.Content) != len(place) {
				return errors.New("its segments differ in size")
			}
			return nil
		},
	})
}
