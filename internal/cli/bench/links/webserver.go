package links

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"strconv"
	"sync/atomic"
	"time"
)

const webPort = 8080

func (t *trial) webAddress() string { return netip.AddrPortFrom(t.far.host.Addr, webPort).String() }

// webServer is the origin. It serves any object as a static file server does, with validators and ranges.
type webServer struct {
	objects  *objects
	modified time.Time
	// upload is where the body of the next POST goes.
	upload atomic.Pointer[receiver]
}

// startWebServer runs the origin at the far end, until the trial ends.
func startWebServer(t *trial) (*webServer, error) {
	listener, err := t.far.host.Listen("tcp", t.webAddress())
	if err != nil {
		return nil, err
	}
	s := &webServer{objects: t.objects, modified: time.Now().Add(-24 * time.Hour)}
	routes := http.NewServeMux()
	routes.Handle("GET /static/{number}/{size}", s.serveObject("max-age=3600"))
	routes.Handle("GET /private/{number}/{size}", s.serveObject("no-store"))
	routes.HandleFunc("POST /upload", s.acceptUpload)
	server := &http.Server{Handler: routes}
	go func() { _ = server.Serve(listener) }() // It ends with Close.
	t.onClose(func() { _ = server.Close() })
	return s, nil
}

func (s *webServer) serveObject(cacheControl string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		number, numberErr := strconv.ParseUint(r.PathValue("number"), 10, 32)
		size, sizeErr := strconv.ParseUint(r.PathValue("size"), 10, 48)
		if numberErr != nil || sizeErr != nil {
			http.NotFound(w, r)
			return
		}
		w.Header().Set("Cache-Control", cacheControl)
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("ETag", fmt.Sprintf(`"%d-%d"`, number, size))
		http.ServeContent(w, r, "", s.modified, s.objects.numbered(int64(number), int64(size)).reader())
	}
}

func (s *webServer) acceptUpload(w http.ResponseWriter, r *http.Request) {
	into := s.upload.Swap(nil)
	if into == nil {
		http.Error(w, "the upload reached the web server twice", http.StatusConflict)
		return
	}
	if _, err := io.Copy(into, r.Body); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}
