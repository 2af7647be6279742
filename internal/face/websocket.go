package face

import (
	"context"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coder/websocket"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/core/link"
	"github.com/icdn-go/icdn/internal/face/gate"
	"github.com/icdn-go/icdn/internal/support/address"
	"github.com/icdn-go/icdn/ndn"
)

// webSocket sends each frame as one binary message.
type webSocket struct {
	ctx  context.Context
	conn *websocket.Conn
}

func (*webSocket) tryWrite(*link.Batch) bool { return false }

func (w *webSocket) finishWrite(batch *link.Batch) {
	for i := range batch.Ends {
		if w.conn.Write(w.ctx, websocket.MessageBinary, batch.Frame(i)) != nil {
			return
		}
	}
}

func (*webSocket) poll() socketState { return socketState{} }

func (h *Hub) serveWebSockets(listener net.Listener) {
	server := &http.Server{
		Handler: http.HandlerFunc(h.serveWebSocket), ReadHeaderTimeout: 5 * time.Second, IdleTimeout: time.Second, MaxHeaderBytes: 16 << 10,
	}
	h.listeners = append(h.listeners, server)
	handshakes := &gate.Gate{Most: 2 * int64(h.options.MaxFaces)}
	h.workers.Go(func() { _ = server.Serve(handshakes.Guard(listener)) }) // it returns when closed
}

// trusts reports whether a connection may use management. Any web page can open a WebSocket to
// loopback, so one that a browser marks with an Origin is treated as remote unless that is listed.
func (h *Hub) trusts(request *http.Request, remote netip.AddrPort) bool {
	origin := request.Header.Get("Origin")
	listed := slices.ContainsFunc(h.options.WebOrigins, func(allowed string) bool {
		return strings.EqualFold(strings.TrimSuffix(allowed, "/"), origin)
	})
	return remote.Addr().IsLoopback() && (origin == "" || listed)
}

func (h *Hub) serveWebSocket(response http.ResponseWriter, request *http.Request) {
	remote, _ := netip.ParseAddrPort(request.RemoteAddr)
	own := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	conn, err := websocket.Accept(response, request, &websocket.AcceptOptions{InsecureSkipVerify: true}) // see trusts
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(ndn.MaxPacketSize)
	ctx, cancel := context.WithCancel(h.ctx)
	defer cancel()
	var e *Endpoint
	h.Do(func() {
		e = h.accept(remote.Addr(), "wsclient://"+remote.String(), address.Of("ws", own.AddrPort()).Plain(), h.trusts(request, remote))
		if e != nil {
			e.onClose = cancel
			e.outbox.connect(&webSocket{ctx, conn})
			h.emit(Created, e)
		}
	})
	if e == nil {
		return
	}
	defer h.Do(e.Close)
	var spare []*Endpoint
	for {
		kind, message, err := conn.Read(ctx)
		if err != nil {
			return
		}
		h.lock()
		if kind == websocket.MessageBinary {
			e.receive(message)
		} else {
			h.engine.CountDrop(fw.DropMalformed)
		}
		spare = h.unlock(spare)
	}
}
