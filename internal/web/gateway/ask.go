package gateway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"github.com/icdn-go/icdn/internal/web/mesh"
)

// egressAttempts is how often a request that can be repeated is tried, for an egress that has gone.
const egressAttempts = 5

// question is a request about a resource, for its egress.
type question struct {
	resource
	method, path string
	header       http.Header
	body         io.Reader
	length       int64
}

// askEgress returns the answer and the node that gave it.
func (g *Gateway) askEgress(ctx context.Context, q question) (answer *http.Response, egress string, err error) {
	var unreachable []string
	for range egressAttempts {
		egress = g.chooseEgress(q.resource, unreachable)
		if egress == "" {
			return nil, "", cmp.Or(err, errors.New("none of the origin's egresses is in the directory"))
		}
		answer, err = g.askNode(ctx, egress, q)
		if err == nil {
			return answer, egress, nil
		}
		_, unsent := errors.AsType[*mesh.DialError](err)
		err = fmt.Errorf("the egress %s: %w", egress, err)
		if unsent || errors.Is(err, mesh.ErrSilent) {
			unreachable = append(unreachable, egress)
		}
		repeatable := unsent || q.body == nil && isSafe(q.method)
		if ctx.Err() != nil || !repeatable {
			break
		}
	}
	return nil, "", err
}

func (g *Gateway) askNode(ctx context.Context, node string, q question) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, q.method, mesh.URL(node)+q.path, q.body)
	if err != nil {
		return nil, err
	}
	request.ContentLength = q.length
	request.Header = q.header.Clone()
	request.Header.Set(siteHeader, q.site.Prefix.String())
	request.Header.Set(targetHeader, q.target)
	if node == g.node.Name {
		delete(request.Header, heldHeader) // Ingress and egress share their chunks.
	}
	return g.mesh.RoundTrip(request)
}

// chooseEgress returns the first egress that is not to be avoided, or "". Unless they are pinned, this
// node is the last resort.
func (g *Gateway) chooseEgress(r resource, avoid []string) string {
	object := r.object()
	var names []string
	g.node.Do(func() {
		for _, node := range g.node.View.Egresses(r.site, object) {
			names = append(names, node.Name)
		}
	})
	if len(r.site.Egress) == 0 {
		names = append(names, g.node.Name)
	}
	for _, name := range names {
		if !slices.Contains(avoid, name) {
			return name
		}
	}
	return ""
}

// outlast sends a request that ctx can cancel only until its reply has begun. The body then lasts until it is
// closed or the gateway is, since it may be for others than the one who asked.
func (g *Gateway) outlast(ctx context.Context, send func(context.Context) (*http.Response, error)) (*http.Response, error) {
	own, cancel := context.WithCancel(context.WithoutCancel(ctx))
	unlinkCaller := context.AfterFunc(ctx, cancel)
	unlinkGateway := context.AfterFunc(g.ctx, cancel)
	end := func() {
		unlinkGateway()
		cancel()
	}
	response, err := send(own)
	unlinkCaller()
	if err != nil {
		end()
		return nil, err
	}
	response.Body = bodyWithEnd{response.Body, end}
	return response, nil
}

// bodyWithEnd calls end whenever it is closed.
type bodyWithEnd struct {
	io.ReadCloser
	end func()
}

func (b bodyWithEnd) Close() error {
	defer b.end()
	return b.ReadCloser.Close()
}
