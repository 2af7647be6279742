package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/icdn-go/icdn/directory"
	"github.com/icdn-go/icdn/internal/web/httpcache"
	"github.com/icdn-go/icdn/ndn"
)

const explainTimeout = 5 * time.Second

// Explanation says how a URL is cached. Finding that out asks nothing of the web server.
type Explanation struct {
	Object ndn.Name `json:"-"`
	// Target is the path and query as they are cached, and Rule the one that applies to them, if any.
	Target string          `json:"target"`
	Rule   *directory.Rule `json:"rule,omitempty"`
	Egress string          `json:"egress,omitempty"`
	// Copies are the stored replies at this node and the egress. If there is none, Reason says why.
	Cached bool   `json:"cached"`
	Reason string `json:"reason,omitempty"`
	Copies []Copy `json:"copies"`
}

// Copy is a stored reply. Its times are in seconds.
type Copy struct {
	Node     string `json:"node"`
	Scheme   string `json:"scheme"`
	Status   int    `json:"status"`
	Vary     string `json:"vary,omitempty"`
	Age      int64  `json:"age"`
	Lifetime int64  `json:"lifetime"`
	// Reason says where the lifetime comes from.
	Reason string `json:"reason"`
}

// Explain returns nil for a URL that is not a web site's.
func (g *Gateway) Explain(ctx context.Context, url string) (*Explanation, error) {
	r, err := parseURL(url, func(host string) *directory.Origin { return g.node.Site(ctx, host) })
	if err != nil || r.site.HTTP == "" {
		return nil, err
	}
	x := &Explanation{Object: r.object(), Target: r.target, Copies: []Copy{}}
	if r.rule.Path != "" {
		x.Rule = &r.rule
	}
	if r.rule.Bypasses() {
		x.Reason = "the rule says cache: false"
		return x, nil
	}
	here := g.explainIn(g.manifests, r)
	atEgress, err := g.explainAtEgress(ctx, r)
	if err != nil {
		atEgress.Reason = fmt.Sprint("this node has no copy, and the egress cannot be asked: ", err)
	}
	x.Egress = atEgress.Egress
	if x.Egress != g.node.Name || len(atEgress.Copies) == 0 {
		x.Copies = append(x.Copies, here.Copies...)
	}
	x.Copies = append(x.Copies, atEgress.Copies...)
	x.Cached = len(x.Copies) > 0
	if !x.Cached {
		x.Reason = cmp.Or(atEgress.Reason, here.Reason, "it has not been asked for lately, or has been purged")
	}
	return x, nil
}

func (g *Gateway) explainIn(table *httpcache.Table, r resource) (x Explanation) {
	for _, scheme := range []string{"http", "https"} {
		r.scheme = scheme
		stored, refused := table.Explain(r.key(g.keySeed))
		x.Reason = cmp.Or(x.Reason, refused)
		for _, m := range stored {
			x.Copies = append(x.Copies, Copy{
				Node: g.node.Name, Scheme: scheme, Status: m.Status, Vary: m.Header.Get("Vary"),
				Age: int64(m.AgeNow() / time.Second), Lifetime: int64(m.Lifetime / time.Second), Reason: m.Reason,
			})
		}
	}
	return x
}

func (g *Gateway) explainAtEgress(ctx context.Context, r resource) (x Explanation, err error) {
	ctx, cancel := context.WithTimeout(ctx, explainTimeout)
	defer cancel()
	answer, egress, err := g.askEgress(ctx, question{resource: r, method: http.MethodGet, path: explainPath, header: http.Header{}})
	if err != nil {
		return x, err
	}
	if answer.StatusCode != http.StatusOK {
		return Explanation{Egress: egress}, decodeError(answer)
	}
	defer answer.Body.Close()
	err = json.NewDecoder(io.LimitReader(answer.Body, maxManifestBytes)).Decode(&x)
	x.Egress = egress
	return x, err
}

func (e *egress) serveExplanation(w http.ResponseWriter, r *http.Request) {
	v, err := e.visitOf(r)
	if err != nil {
		answerWithError(w, err)
		return
	}
	_ = json.NewEncoder(w).Encode(e.explainIn(e.manifests, v.resource)) // The ingress sees a failure by itself.
}
