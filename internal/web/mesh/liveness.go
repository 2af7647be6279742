package mesh

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/icdn-go/icdn/internal/face"
)

// returnPatience is how long a patient request waits for a node that is in doubt. It outlasts the pause
// between two attempts to connect a link. Other requests wait for silenceLimit.
const returnPatience = 3 * time.Second

// ErrSilent says that a node fell silent before it answered. It may have got the request.
var ErrSilent = errors.New("it has fallen silent")

// remote is what is known of a node that this one calls. Mesh.remotesMu guards its fields.
type remote struct {
	// answering ends when the node falls silent, and is then replaced.
	answering  context.Context
	fallSilent context.CancelFunc
	// dialErr is that of the latest dial that failed.
	dialErr      error
	dialFailedAt time.Time
}

// withRemote calls use with a lock held that may be taken under the node's.
func (m *Mesh) withRemote(node string, use func(*remote)) {
	m.remotesMu.Lock()
	defer m.remotesMu.Unlock()
	r := m.remotes[node]
	if r == nil {
		// This keeps the table to the size of the directory.
		maps.DeleteFunc(m.remotes, func(name string, _ *remote) bool { return m.node.Directory().Node(name) == nil })
		r = &remote{}
		r.answering, r.fallSilent = context.WithCancel(context.Background())
		m.remotes[node] = r
	}
	use(r)
}

// Watch calls onSilence, in a goroutine of its own, if a node falls silent before stop is called.
func (m *Mesh) Watch(node string, onSilence func()) (stop func()) {
	var unwatch func() bool
	m.withRemote(node, func(r *remote) { unwatch = context.AfterFunc(r.answering, onSilence) })
	return func() { unwatch() }
}

func (m *Mesh) reportSilence(node string) {
	m.withRemote(node, func(r *remote) {
		r.fallSilent()
		r.answering, r.fallSilent = context.WithCancel(context.Background())
	})
}

// awaitCertainty holds a request back while a stream to its node is in doubt. What is written to such a
// stream gets no further for now, and could not be proved lost afterwards. A request that is not patient
// gives up on a silent node at once, unless the node's heartbeats show that it is back.
func (m *Mesh) awaitCertainty(ctx context.Context, node string, patient bool) error {
	giveUpAt := time.Now().Add(silenceLimit)
	if patient {
		giveUpAt = time.Now().Add(returnPatience)
	}
	for {
		var news <-chan struct{}
		var hopeless bool
		m.node.Do(func() {
			for _, s := range m.dialled[node] {
				// A stream that has not been proved ends by itself.
				if s.proved.Load() && s.isInDoubt() {
					news = s.nextNews()
					hopeless = hopeless || s.isSilent() && !s.hearsHeartbeats()
				}
			}
		})
		if news == nil {
			return nil
		}
		if hopeless && !patient || time.Now().After(giveUpAt) {
			return ErrSilent
		}
		select {
		case <-news:
		case <-time.After(checkInterval):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (s *stream) isInDoubt() bool {
	endpoint := face.EndpointOf(s.face)
	return s.forgotten || s.isOverdue() || endpoint != nil && !endpoint.Up()
}

// isOverdue reports whether a receipt should have come by now.
func (s *stream) isOverdue() bool {
	return len(s.unacked) > 0 && s.quiet() > datagramTimeouts.Least+2*s.fetcher.RTT()
}

// isSilent reports whether receipts are so late that the other node may be gone.
func (s *stream) isSilent() bool {
	return len(s.unacked) > 0 && s.quiet() > silenceLimit+4*s.fetcher.LeastRTT()
}

func (s *stream) quiet() time.Duration { return s.mesh.node.Engine.Now() - s.heard }

func (s *stream) hearsHeartbeats() bool {
	peer := s.mesh.node.View.PeerOn(s.face)
	if peer == nil {
		return false
	}
	_, silent := peer.Silent()
	return peer.Alive() && !silent
}

// nextNews returns a channel that is closed when the stream hears from the far end, or closes.
func (s *stream) nextNews() <-chan struct{} {
	if s.news == nil {
		s.news = make(chan struct{})
	}
	return s.news
}

func (s *stream) announceNews() {
	if s.news != nil {
		close(s.news)
		s.news = nil
	}
}
