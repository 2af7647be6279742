// Package admin is a node's HTTP interface for its operator: readiness, JSON, metrics and the live page.
package admin

import (
	"context"
	"crypto/subtle"
	"embed"
	"encoding/json"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/http/pprof"
	"strings"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core"
	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/internal/web/purge"
	"github.com/icdn-go/icdn/ndn"
)

//go:embed page/index.html page/page.css page/page.js
var page embed.FS

// Node is what the interface shows and acts on.
type Node interface {
	Ready() bool
	Status() core.Status
	Overview() Overview
	Scope(ctx context.Context, nameOrURL string) (gateway.Scope, error)
	Locate(name ndn.Name) core.Location
	Explain(ctx context.Context, nameOrURL string) (*gateway.Explanation, error)
	Purge(ctx context.Context, scope gateway.Scope) purge.Report
}

// Location is what `icdnd locate --json` prints.
type Location struct {
	core.Location
	// HTTP is set for a web site's URL.
	HTTP *gateway.Explanation `json:"http,omitempty"`
}

// Overview is what the page draws. Its lists are cut to MaxListed.
type Overview struct {
	core.Status
	Version  string `json:"version"`
	Nodes    []Site `json:"nodes"`
	FaceList []Face `json:"face_list"`
}

// MaxListed bounds the lists of an Overview.
const MaxListed = 300

// Site is a node of the directory.
type Site struct {
	Name       string    `json:"name"`
	Partitions []string  `json:"partitions"`
	Location   []float64 `json:"location,omitempty"`
}

// Face is one of the node's faces. Upstream marks one that it opened to a neighbour or an origin.
type Face struct {
	ID       fw.FaceID `json:"id"`
	Remote   string    `json:"remote"`
	Upstream bool      `json:"upstream"`
	BytesIn  uint64    `json:"bytes_in"`
	BytesOut uint64    `json:"bytes_out"`
}

// Options are read for each request, so that they can change.
type Options struct {
	// Token, if set, is needed for all but /readyz: as a Bearer token, or as the password in a browser.
	Token string
	Pprof bool
}

// Handler returns the interface.
func Handler(node Node, options func() Options) http.Handler {
	files, _ := fs.Sub(page, "page") // it is embedded
	routes := http.NewServeMux()
	routes.Handle("GET /", http.FileServerFS(files))
	routes.Handle("GET /metrics", metricsHandler(node))
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !node.Ready() {
			http.Error(w, "not ready", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ready\n")
	})
	routes.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, node.Status()) })
	routes.HandleFunc("GET /api/overview", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, node.Overview()) })
	routes.Handle("GET /api/locate", withScope(node, func(ctx context.Context, text string, scope gateway.Scope) (any, error) {
		explanation, err := node.Explain(ctx, text)
		if explanation != nil {
			scope.Prefix = explanation.Object
		}
		return Location{node.Locate(scope.Prefix), explanation}, err
	}))
	routes.Handle("POST /api/purge", withScope(node, func(ctx context.Context, _ string, scope gateway.Scope) (any, error) {
		return node.Purge(ctx, scope), nil
	}))
	routes.HandleFunc("GET /debug/pprof/{profile...}", func(w http.ResponseWriter, r *http.Request) {
		switch profile := r.PathValue("profile"); {
		case !options().Pprof:
			http.Error(w, "set `pprof: true` in the config", http.StatusNotFound)
		case profile == "profile":
			pprof.Profile(w, r)
		case profile == "trace":
			pprof.Trace(w, r)
		default:
			pprof.Index(w, r)
		}
	})
	return http.NewCrossOriginProtection().Handler(guard(routes, options))
}

func guard(next http.Handler, options func() Options) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		_, given, isBasic := r.BasicAuth()
		if !isBasic {
			given = strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")
		}
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		switch token := options().Token; {
		case r.URL.Path == "/readyz":
		case token != "" && subtle.ConstantTimeCompare([]byte(given), []byte(token)) != 1:
			w.Header().Set("WWW-Authenticate", `Basic realm="icdnd: the admin token is the password"`)
			http.Error(w, "this needs the admin token; set ICDN_ADMIN_TOKEN", http.StatusUnauthorized)
			return
		case token == "" && host != "localhost" && net.ParseIP(host) == nil:
			// Another site could point its own name at loopback, and so become this page's origin.
			http.Error(w, "without `admin_token`, use localhost or an IP address", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func withScope(node Node, act func(ctx context.Context, text string, scope gateway.Scope) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text := r.URL.Query().Get("name")
		var result any
		scope, err := node.Scope(r.Context(), text)
		if err == nil {
			result, err = act(r.Context(), text, scope)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		writeJSON(w, result)
	})
}

func writeJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has gone
}
