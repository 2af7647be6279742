package gateway

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/icdn-go/icdn/internal/client"
	"github.com/icdn-go/icdn/internal/web/httpcache"
)

const (
	// From leastAhead to mostAhead chunks are fetched beyond the one being sent.
	leastAhead, mostAhead = 2, 12
	// A client that takes a chunk within keepingUp of its arrival is faster than the path, and gets more ahead.
	keepingUp = 20 * time.Millisecond
	// Up to maxLent clients are written to straight from a chunk, which a slow one then keeps alive.
	// Further ones get copies of copySize at a time.
	maxLent  = 16
	copySize = 64 << 10
	// clientTimeout is how long a client may take over one write.
	clientTimeout = 2 * time.Minute
)

var (
	acceptRanges = []string{"bytes"}
	// notModifiedOmits are the headers that describe a body, which a 304 does not have.
	notModifiedOmits = []string{"Content-Type", "Content-Encoding", "Content-Language"}
)

// serveStored answers from a manifest. It returns an error only if nothing has been sent. A later
// failure breaks the connection, so that the client cannot take the part for the whole.
func (c call) serveStored(w http.ResponseWriter, result httpcache.Result) error {
	m, status := result.Manifest, result.Manifest.Status
	start, end, partial := m.Range(c.Header)
	switch {
	case m.NotModified(c.Header):
		status, start, end = http.StatusNotModified, 0, 0
	case partial && start >= m.Length:
		w.Header()["Via"], w.Header()["Cache-Status"] = c.via, []string{c.label + "; " + result.Status}
		w.Header().Set("Content-Range", fmt.Sprint("bytes */", m.Length))
		w.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
		return nil
	case partial:
		status = http.StatusPartialContent
	}
	var first *chunk
	kept := false
	if c.Method != http.MethodHead && start != end {
		var err error
		if first, kept, err = c.chunkAt(m, start, end, leastAhead); err != nil {
			return err
		}
	}
	c.writeHeader(w, result, status, start, end)
	if first == nil {
		return nil
	}
	if kept && !result.Inline && !partial && m.Length > 0 {
		packets := int((m.Length + segmentSize - 1) / segmentSize)
		c.node.Do(func() { c.node.View.ServedWhole(m.Name, packets, int(m.Length)/packets) })
	}
	if err := c.writeBody(w, m, first, start, end); err != nil {
		c.node.Log.Debug("a reply was cut short", "name", m.Name, "cause", err)
		panic(http.ErrAbortHandler)
	}
	return nil
}

func (c call) writeHeader(w http.ResponseWriter, result httpcache.Result, status int, start, end int64) {
	m, header := result.Manifest, w.Header()
	header["Content-Type"] = nil // or the server would guess one
	for name, values := range m.Header {
		if status != http.StatusNotModified || !slices.Contains(notModifiedOmits, name) {
			header[name] = values
		}
	}
	addValues(header, result.Cookies)
	own := c.hitStatus
	if result.Upstream != "" {
		own = []string{result.Upstream + ", " + c.label + "; " + result.Status}
	} else if result.Status != "hit" {
		own = []string{c.label + "; " + result.Status}
	}
	header["Via"], header["Cache-Status"] = appendShared(header["Via"], c.via), appendShared(header["Cache-Status"], own)
	// A reply that has just come from the origin keeps the Age that it came with.
	if age := m.AgeNow(); header["Age"] == nil || result.Upstream == "" || age-m.Age >= time.Second || strings.HasSuffix(result.Upstream, "hit") {
		header["Age"] = []string{strconv.FormatInt(int64(age/time.Second), 10)}
	}
	if status == http.StatusPartialContent {
		header["Content-Range"] = []string{fmt.Sprintf("bytes %d-%d/%d", start, end-1, m.Length)}
	}
	if m.Status == http.StatusOK && m.Length >= 0 {
		header["Accept-Ranges"] = acceptRanges
	}
	if end >= 0 && status != http.StatusNotModified && status != http.StatusNoContent {
		header["Content-Length"] = []string{strconv.FormatInt(end-start, 10)}
	}
	w.WriteHeader(status)
}

// appendShared joins two header values without writing to either.
func appendShared(first, second []string) []string {
	if len(first) == 0 {
		return second
	}
	return slices.Concat(first, second)
}

// chunksToFill returns how far ahead each of the downloads on a path must fetch to keep it busy. A chunk
// takes one round trip for its seal and one for its segments, and a link that mends losses can add four
// more. Fetching further would only push chunks out of the egress's memory before they are sent.
func chunksToFill(pathBytes, downloads int) int {
	together := 2*leastAhead + 6*pathBytes/chunkSize
	return min(max(together/downloads, leastAhead), mostAhead)
}

// writeBody sends [at, end), or to the last chunk if end is -1.
func (c call) writeBody(w http.ResponseWriter, m *httpcache.Manifest, current *chunk, at, end int64) (err error) {
	var buffer []byte
	for {
		part, last := current.bytes[min(at%chunkSize, int64(len(current.bytes))):], current.last
		if end >= 0 {
			part = part[:min(int64(len(part)), end-at)]
		}
		large := len(current.bytes) > copySize
		ahead := leastAhead
		if time.Since(current.arrived) < keepingUp {
			ahead = max(ahead, current.ahead)
		}
		if current = nil; large {
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(clientTimeout)) // every writer here has one
			if c.lent.Add(1) > maxLent {
				last = last && len(part) <= copySize
				buffer = append(buffer[:0], part[:min(len(part), copySize)]...)
				part = buffer
			}
		}
		size := len(part)
		if _, err = w.Write(part); large {
			c.lent.Add(-1)
		}
		if at += int64(size); err != nil || at == end || last && end < 0 {
			return err
		} else if last || size == 0 {
			return errors.New("the body is shorter than its manifest says")
		}
		if current, _, err = c.chunkAt(m, at, end, ahead); err != nil {
			return err
		}
	}
}

// chunkAt returns the chunk that holds an offset and whether it was at hand or on its way, and starts
// on the next readAhead up to end.
func (c call) chunkAt(m *httpcache.Manifest, at, end int64, readAhead int) (*chunk, bool, error) {
	index := int(at / chunkSize)
	kept := c.chunks.peek(chunkID{string(m.Name), index})
	if kept != nil && (kept.last || end >= 0 && end <= int64(index+1)*chunkSize) {
		return kept, true, nil
	}
	start := func(index int) *load {
		loading, _ := c.chunks.start(loadID{chunkID: chunkID{string(m.Name), index}}, func() (*chunk, error) { return c.fetchChunk(m, index) })
		return loading
	}
	shared := kept != nil || c.chunks.underWay(loadID{chunkID: chunkID{string(m.Name), index}})
	wanted := start(index)
	for ahead := index + 1; ahead <= index+readAhead && (int64(ahead)*chunkSize < end || end < 0 && ahead == index+1); ahead++ {
		start(ahead)
	}
	loaded, err := wanted.wait(c.Context())
	if errors.Is(err, errDamaged) {
		loaded, err = start(index).wait(c.Context()) // the copies have been purged
	} else if _, refused := errors.AsType[*client.NackError](err); refused && m.StrongValidator() == "" {
		c.manifests.Forget(c.key())
	} else if refused {
		// A new egress learns the version from this client's request, and may then be able to go on.
		result, _ := c.resolve(true)
		if result.Response != nil {
			_ = result.Response.Body.Close()
		} else if result.Manifest != nil && result.Manifest.Name.Equal(m.Name) {
			loaded, err = start(index).wait(c.Context())
		}
	}
	return loaded, shared, err
}
