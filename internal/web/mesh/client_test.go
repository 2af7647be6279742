package mesh_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/icdn-go/icdn/internal/daemon/daemontest"
	"github.com/icdn-go/icdn/internal/web/mesh"
	"github.com/icdn-go/icdn/internal/web/mesh/meshtest"
)

func serving(handler http.HandlerFunc) func(*meshtest.Node) {
	return func(node *meshtest.Node) { node.Mesh.Routes.Handle("/", handler) }
}

// startPair returns the mesh of "near", and has "far" serve a handler.
func startPair(t *testing.T, handler http.HandlerFunc) *mesh.Mesh {
	network := meshtest.NewNetwork(t, "udp", "near", "far")
	network.Start("far", serving(handler))
	return network.Start("near", serving(http.NotFound)).Mesh
}

func echo(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err == nil {
		_, _ = w.Write(body)
	}
}

// countedBody has no known length, and counts the reads from it.
type countedBody struct {
	io.Reader
	reads atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	b.reads.Add(1)
	return b.Reader.Read(p)
}

func newPost(ctx context.Context, body io.Reader) *http.Request {
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, mesh.URL("far")+"/", body) // The URL is valid.
	return request
}

// send returns the whole reply.
func send(near *mesh.Mesh, request *http.Request) (status int, text string, err error) {
	response, err := near.RoundTrip(request)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return response.StatusCode, string(body), err
}

func expectReply(t *testing.T, near *mesh.Mesh, request *http.Request, wantStatus int, want string) {
	t.Helper()
	status, text, err := send(near, request)
	if err != nil || status != wantStatus || text != want {
		t.Errorf("got status %d and %d bytes, want %d and %d: %v", status, len(text), wantStatus, len(want), err)
	}
}

func TestCallerNamesTheNode(t *testing.T) {
	t.Parallel()
	network := meshtest.NewNetwork(t, "udp", "near", "far")
	nameCaller := func(node *meshtest.Node) {
		node.Mesh.Routes.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, node.Mesh.Caller(r))
		})
	}
	for _, name := range []string{"far", "near"} {
		expectReply(t, network.Start(name, nameCaller).Mesh, newPost(t.Context(), nil), http.StatusOK, name)
	}
}

func TestABodyIsWithheldUntilTheFarHandlerReadsIt(t *testing.T) {
	t.Parallel()
	// The first requests are answered without a look at the body. By the last, any read would have shown.
	var refused []*countedBody
	statuses := []int{http.StatusRequestEntityTooLarge, http.StatusOK}
	var served atomic.Int64
	asked := &countedBody{Reader: strings.NewReader("form")}
	near := startPair(t, func(w http.ResponseWriter, r *http.Request) {
		turn := int(served.Add(1)) - 1
		if turn < len(statuses) {
			http.Error(w, "enough", statuses[turn])
			return
		}
		if asked.reads.Load() != 0 {
			t.Error("the body was read before the handler asked for it")
		}
		echo(w, r)
	})
	expecting := func(body io.Reader) *http.Request {
		request := newPost(t.Context(), body)
		request.Header.Set("Expect", "100-continue")
		return request
	}
	for _, status := range statuses {
		body := &countedBody{Reader: strings.NewReader("form")}
		refused = append(refused, body)
		expectReply(t, near, expecting(body), status, "enough\n")
	}
	expectReply(t, near, expecting(asked), http.StatusOK, "form")
	for i, body := range refused {
		if body.reads.Load() != 0 {
			t.Errorf("the body was read for a reply with status %d", statuses[i])
		}
	}
}

func TestAWithheldBodyFollowsAnotherHead(t *testing.T) {
	for _, head := range []int{http.StatusEarlyHints, http.StatusOK} {
		t.Run(http.StatusText(head), func(t *testing.T) {
			t.Parallel()
			near := startPair(t, func(w http.ResponseWriter, r *http.Request) {
				w.WriteHeader(head)
				if head == http.StatusOK {
					_ = http.NewResponseController(w).Flush()
				}
				echo(w, r)
			})
			request := newPost(t.Context(), strings.NewReader("form"))
			request.Header.Set("Expect", "100-continue")
			expectReply(t, near, request, http.StatusOK, "form")
		})
	}
}

func TestInterimRepliesReachTheCallersTrace(t *testing.T) {
	t.Parallel()
	near := startPair(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>")
		w.WriteHeader(http.StatusEarlyHints)
		_, _ = io.WriteString(w, "page")
	})
	for _, upgrade := range []string{"", "websocket"} {
		var hint string
		trace := &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
			hint = http.StatusText(status) + " " + header.Get("Link")
			return nil
		}}
		request := newPost(httptrace.WithClientTrace(t.Context(), trace), nil)
		if upgrade != "" {
			request.Header.Set("Upgrade", upgrade)
		}
		expectReply(t, near, request, http.StatusOK, "page")
		if hint != "Early Hints </a.css>" {
			t.Errorf("with Upgrade %q the trace got %q", upgrade, hint)
		}
	}
}

func TestAnEarlyRefusalArrivesWhole(t *testing.T) {
	t.Parallel()
	page := strings.Repeat("too large ", 100_000)
	near := startPair(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusRequestEntityTooLarge)
		_, _ = io.WriteString(w, page)
	})
	stalled, client := io.Pipe()
	defer client.Close()
	for _, body := range []io.Reader{strings.NewReader(strings.Repeat("x", 32<<20)), io.NopCloser(stalled)} {
		expectReply(t, near, newPost(t.Context(), body), http.StatusRequestEntityTooLarge, page)
	}
}

const crowd = 1000

func TestAThousandRequestsWaitAtOnceAndHoldUpNoOther(t *testing.T) {
	var waiting atomic.Int64
	release := make(chan struct{})
	near := startPair(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Wait") != "" {
			waiting.Add(1)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
		echo(w, r)
	})
	var requests sync.WaitGroup
	defer requests.Wait()
	defer close(release)
	for range crowd {
		requests.Go(func() {
			request := newPost(t.Context(), strings.NewReader("slow"))
			request.Header.Set("Wait", "1")
			expectReply(t, near, request, http.StatusOK, "slow")
		})
	}
	daemontest.Eventually(t, "every request to reach the handler", func() bool { return waiting.Load() == crowd })
	daemontest.Eventually(t, "the waiting requests to keep no bytes", func() bool { return near.KeptBytes() == 0 })
	expectReply(t, near, newPost(t.Context(), strings.NewReader("quick")), http.StatusOK, "quick")
}

// A dial takes two seconds to fail, so the test would time out if the requests took turns.
func TestAThousandRequestsToADeadNodeFailTogether(t *testing.T) {
	t.Parallel()
	near := meshtest.NewNetwork(t, "udp", "near", "far").Start("near", serving(http.NotFound)).Mesh
	var failed atomic.Int64
	for range crowd {
		go func() {
			body := &countedBody{Reader: strings.NewReader("form")}
			_, _, err := send(near, newPost(t.Context(), body))
			if errors.As(err, new(*mesh.DialError)) && body.reads.Load() == 0 {
				failed.Add(1)
			}
		}()
	}
	daemontest.Eventually(t, "every request to get a DialError", func() bool { return failed.Load() == crowd })
}
