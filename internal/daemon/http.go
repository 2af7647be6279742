package daemon

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/logging"
	"github.com/icdn-go/icdn/internal/web/gateway"
)

func (d *Daemon) serveHTTP() error {
	c, s := d.config(), d.services
	if c.HTTP+c.HTTPS == "" {
		return nil
	}
	headerLimit := int(cmp.Or(c.Limits.HTTPHeaders, 32<<10))
	handler := s.limitHeaders(s.gateway, headerLimit)
	if c.AccessLog != "off" {
		if err := s.openLog(c.AccessLog); err != nil {
			return c.Errorf("access_log", "%w", err)
		}
		s.accessLog = gateway.NewAccessLog(s)
		handler = s.accessLog.Wrap(handler)
	}
	s.server = &http.Server{
		Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute,
		MaxHeaderBytes: 2 * headerLimit, ErrorLog: logging.ForHTTP(d.log),
		TLSConfig: &tls.Config{
			NextProtos:     []string{"h2", "http/1.1"},
			GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return d.config().Certificate, nil },
		},
	}
	for _, setting := range [][2]string{{"https", c.HTTPS}, {"http", c.HTTP}} {
		if setting[1] == "" {
			continue
		}
		listener, err := net.Listen("tcp", setting[1])
		if err != nil {
			return c.Errorf(setting[0], "%w", err)
		}
		s.httpAddress, listener = listener.Addr().String(), s.connections.Guard(listener)
		if setting[0] == "https" {
			listener = tls.NewListener(listener, s.server.TLSConfig)
		}
		go func() { _ = s.server.Serve(listener) }() // it returns when closed
	}
	return nil
}

// HTTPAddress returns the HOST:PORT of the gateway, or "" if there is none.
func (d *Daemon) HTTPAddress() string {
	if d.services == nil {
		return ""
	}
	return d.services.httpAddress
}

// Write is the access log's output.
func (s *services) Write(lines []byte) (int, error) {
	return cmp.Or(s.logFile.Load(), os.Stderr).Write(lines)
}

func (s *services) openLog(path string) error {
	if path == "" || path == "off" {
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o640)
	if err != nil {
		return err
	} else if old := s.logFile.Swap(file); old != nil {
		return old.Close()
	}
	return nil
}

// reopenLog lets the access log be rotated.
func (s *services) reopenLog(d *Daemon) {
	if s.accessLog != nil {
		if err := s.openLog(d.config().AccessLog); err != nil {
			d.log.Error("cannot reopen the access log", "cause", err)
		}
	}
}

// limitHeaders is the limit that is counted and logged. The server's own, at twice that, bounds memory.
func (s *services) limitHeaders(next http.Handler, limit int) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		size := len(r.RequestURI)
		for name, values := range r.Header {
			for _, value := range values {
				size += len(name) + len(value)
			}
		}
		if size <= limit {
			next.ServeHTTP(w, r)
			return
		}
		s.longHeaders.Add(1)
		http.Error(w, fmt.Sprintf("the request's headers are over %d bytes", limit), http.StatusRequestHeaderFieldsTooLarge)
	})
}
