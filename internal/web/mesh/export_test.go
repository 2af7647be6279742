package mesh

import (
	"slices"

	"github.com/icdn-go/icdn/internal/face"
)

// KeptBytes returns what the node's uploads keep for a second attempt.
func (m *Mesh) KeptBytes() int64 { return m.keptBytes.Load() }

// FindsSilent reports whether a stream to a node has gone without receipts for too long.
func (m *Mesh) FindsSilent(node string) (silent bool) {
	m.node.Do(func() { silent = slices.ContainsFunc(m.dialled[node], (*stream).isSilent) })
	return silent
}

// IsSettled reports whether everything that was sent to a node has been taken.
func (m *Mesh) IsSettled(node string) (settled bool) {
	m.node.Do(func() {
		settled = !slices.ContainsFunc(m.dialled[node], func(s *stream) bool { return len(s.unacked) > 0 })
	})
	return settled
}

// HasLinkUp reports whether a stream to a node has a connection under it.
func (m *Mesh) HasLinkUp(node string) (up bool) {
	m.node.Do(func() {
		up = slices.ContainsFunc(m.dialled[node], func(s *stream) bool { return face.EndpointOf(s.face).Up() })
	})
	return up
}
