package daemon

import (
	"cmp"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/icdn-go/icdn/internal/config"
)

// AdminAddress returns the HOST:PORT of the admin server, or "" if there is none.
func (d *Daemon) AdminAddress() string { return d.adminAddress }

func (d *Daemon) serveAdmin() error {
	if d.config.Admin == "off" {
		return nil
	}
	listener, err := net.Listen("tcp", cmp.Or(d.config.Admin, config.DefaultAdmin))
	if err != nil && d.config.Admin != "" {
		return d.config.Errorf("admin", "%w", err)
	} else if err != nil {
		d.log.Warn("no admin server; set `admin` to a free address", "cause", err)
		return nil
	}
	routes := http.NewServeMux()
	routes.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if !d.Ready() {
			http.Error(w, "not ready", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ready\n")
	})
	routes.HandleFunc("GET /api/status", func(w http.ResponseWriter, _ *http.Request) { writeJSON(w, d.Status()) })
	routes.HandleFunc("GET /api/locate", func(w http.ResponseWriter, r *http.Request) {
		scope, err := d.scopeOf(r.Context(), r.URL.Query().Get("name"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		writeJSON(w, d.Locate(scope.Prefix))
	})
	routes.HandleFunc("POST /api/purge", func(w http.ResponseWriter, r *http.Request) {
		scope, err := d.scopeOf(r.Context(), r.URL.Query().Get("name"))
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		writeJSON(w, d.Purge(r.Context(), scope))
	})
	d.adminAddress = listener.Addr().String()
	d.admin = &http.Server{Handler: http.NewCrossOriginProtection().Handler(routes), ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10}
	go func() { _ = d.admin.Serve(listener) }() // it returns when closed
	return nil
}

func writeJSON(w http.ResponseWriter, value any) {
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(value) // fails only if the client has gone
}
