package daemon

import (
	"cmp"
	"fmt"
	"net"
	"net/http"

	"github.com/icdn-go/icdn/internal/daemon/logging"
	"github.com/icdn-go/icdn/internal/web/front"
)

func (d *Daemon) serveHTTP() error {
	c, s := d.config(), d.services
	if c.HTTP+c.HTTPS == "" {
		return nil
	}
	headerLimit := int(cmp.Or(c.Limits.HTTPHeaders, 32<<10))
	handler := s.limitHeaders(s.gateway, headerLimit)
	if c.AccessLog != "off" {
		file, err := openAccessLog(c)
		if err != nil {
			return err
		}
		s.accessLog = newAccessLog(file)
		handler = front.NewAccessLog(s.accessLog.queue).Wrap(handler)
	}
	s.server = front.New(handler, front.Options{MaxHeaderBytes: 2 * headerLimit, ErrorLog: logging.ForHTTP(d.log)})
	if c.HTTPS != "" {
		listener, err := s.listen(c.HTTPS)
		if err != nil {
			return c.Errorf("https", "%w", err)
		}
		s.certificates.Set(c.KeyPairs)
		go s.certificates.Watch(s.ctx, d.log)
		go func() { _ = s.server.ServeTLS(listener, s.certificates.Choose) }() // it returns when closed
	}
	if c.HTTP != "" {
		listener, err := s.listen(c.HTTP)
		if err != nil {
			return c.Errorf("http", "%w", err)
		}
		go func() { _ = s.server.Serve(listener) }() // it returns when closed
	}
	return nil
}

// listen opens a listener for web clients. The one opened last is the gateway's address.
func (s *services) listen(hostPort string) (net.Listener, error) {
	listener, err := net.Listen("tcp", hostPort)
	if err != nil {
		return nil, err
	}
	s.httpAddress = listener.Addr().String()
	return s.connections.Guard(listener), nil
}

// HTTPAddress returns the HOST:PORT of the gateway, or "" if there is none.
func (d *Daemon) HTTPAddress() string {
	if d.services == nil {
		return ""
	}
	return d.services.httpAddress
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
