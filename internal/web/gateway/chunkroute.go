package gateway

// An ingress asks the egress itself for a chunk while the body is arriving, and when the NDN caches fail it. The
// answer is the chunk's seal, with which the ingress fetches it as Data, or else the bytes as they come. A question
// without a chunk says that somebody is still reading, or is about to read a span, and learns how far the body has come.

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/icdn-go/icdn/internal/web/chunks"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/ndn"
)

// noChunk stands for the index in a question that is only about the body.
const noChunk = -1

// answerForm is what an ingress takes for a chunk. By default that is the seal if the chunk is soon whole, else its bytes.
type answerForm string

const (
	onlyBytes answerForm = "bytes"
	onlySeal  answerForm = "seal"
)

type progressMessage struct {
	// Complete is set once the egress has received the whole body.
	Complete *bodyMessage `json:"complete,omitempty"`
	// These are the seal of the chunk that was asked for.
	Digest []byte `json:"digest,omitempty"`
	Size   int    `json:"size,omitempty"`
	Last   bool   `json:"last,omitempty"`
}

func (e *egress) serveChunk(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	name, nameErr := ndn.ParseName(query.Get("body"))
	index, indexErr := strconv.Atoi(query.Get("chunk"))
	err := errors.Join(nameErr, indexErr)
	switch {
	case err != nil:
	case index < 0:
		err = e.serveProgress(w, r, name)
	default:
		err = e.serveOneChunk(r.Context(), w, name, index, answerForm(query.Get("form")))
	}
	if _, atWebServer := errors.AsType[*failure](err); atWebServer {
		answerWithError(w, err)
	} else if err != nil {
		writeError(w, err, "", http.Header{kindHeader: {goneKind}})
	}
}

func (e *egress) serveProgress(w http.ResponseWriter, r *http.Request, name ndn.Name) error {
	b := e.body(name)
	if b == nil {
		e.manifests.ForgetBody(name)
		return errGone
	}
	defer b.use()()
	if span, _, ok := httpcache.ParseContentRange(r.URL.Query().Get("span")); ok {
		if err := b.confirm(r.Context(), span); err != nil {
			return err
		}
	}
	writeProgress(w, b, progressMessage{})
	return nil
}

func writeProgress(w http.ResponseWriter, b *body, message progressMessage) {
	if b != nil {
		if known := b.progress(); !known.Arriving {
			message.Complete = new(bodyMessageOf(known))
		}
	}
	w.Header().Set(kindHeader, progressKind)
	_ = json.NewEncoder(w).Encode(message) // The ingress sees a failure by itself.
}

func (e *egress) serveOneChunk(ctx context.Context, w http.ResponseWriter, name ndn.Name, index int, form answerForm) error {
	c, b, err := e.chunk(ctx, name, index)
	if err != nil {
		return err
	}
	defer c.Release()
	if b != nil {
		defer b.use()()
	}
	if form == onlySeal {
		if _, err := c.AwaitEnd(ctx); err != nil {
			return err
		}
	}
	if form != onlyBytes {
		briefly, cancel := context.WithTimeout(ctx, slowChunk)
		defer cancel()
		if seal, err := c.AwaitEnd(briefly); err == nil {
			writeProgress(w, b, progressMessage{Digest: seal.Digest[:], Size: seal.Size, Last: seal.Last})
			return nil
		}
	}
	if _, err := c.Await(ctx, 0); err != nil {
		return err
	}
	w.Header().Set(kindHeader, bytesKind)
	if streamChunk(ctx, w, c) != nil {
		panic(http.ErrAbortHandler)
	}
	return nil
}

// streamChunk writes a chunk as it grows, and returns nil only once it is finished.
func streamChunk(ctx context.Context, w http.ResponseWriter, c *chunks.Chunk) error {
	for sent := 0; ; {
		state, err := c.Await(ctx, sent)
		if err != nil {
			return err
		}
		if _, err := c.WritePart(w, sent, state.Size); err != nil || state.Finished {
			return err
		}
		sent = state.Size
		if err := http.NewResponseController(w).Flush(); err != nil {
			return err
		}
	}
}

// chunkAnswer has either a seal or the chunk's bytes, which the receiver must close.
type chunkAnswer struct {
	seal  chunks.Seal
	bytes io.ReadCloser
	// complete describes the body if the egress has said that it has all of it.
	complete *httpcache.Body
}

// chunkQuestion is what an ingress asks about a body.
type chunkQuestion struct {
	index int
	form  answerForm
	// span, in a question without a chunk, is what a client is about to be sent.
	span httpcache.Span
}

// askForChunk returns errGone if the egress does not have the body, and a *failure if the web server is at fault.
func (g *Gateway) askForChunk(ctx context.Context, b httpcache.Body, q chunkQuestion) (chunkAnswer, error) {
	query := url.Values{"body": {b.Name.String()}, "chunk": {strconv.Itoa(q.index)}}
	query.Set("form", string(q.form))
	if q.span.Size() > 0 {
		query.Set("span", q.span.ContentRange(b.Length))
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, mesh.URL(b.Egress)+chunkPath+"?"+query.Encode(), nil)
	if err != nil {
		return chunkAnswer{}, err
	}
	answer, err := g.mesh.RoundTrip(request)
	if err != nil {
		return chunkAnswer{}, fmt.Errorf("the egress %s: %w", b.Egress, err)
	}
	switch answer.Header.Get(kindHeader) {
	case bytesKind:
		return chunkAnswer{bytes: g.watch(b.Egress, answer.Body)}, nil
	case progressKind:
		defer answer.Body.Close()
		return decodeProgress(answer.Body, q.index)
	case errorKind:
		return chunkAnswer{}, decodeError(answer)
	}
	_ = answer.Body.Close()
	return chunkAnswer{}, errGone
}

func decodeProgress(source io.Reader, index int) (answer chunkAnswer, err error) {
	var message progressMessage
	if err := json.NewDecoder(io.LimitReader(source, maxManifestBytes)).Decode(&message); err != nil {
		return answer, fmt.Errorf("the egress's answer about a chunk: %w", err)
	}
	if message.Complete != nil {
		answer.complete = new(message.Complete.body())
	}
	if index == noChunk {
		return answer, nil
	}
	if len(message.Digest) != sha256.Size || message.Size < 0 || message.Size > chunkSize {
		return answer, errors.New("the egress's answer about a chunk is malformed")
	}
	answer.seal = chunks.Seal{Digest: [sha256.Size]byte(message.Digest), Size: message.Size, Last: message.Last}
	return answer, nil
}
