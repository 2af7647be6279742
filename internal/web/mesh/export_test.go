package mesh

import "slices"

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

// HasSeenLoss reports whether the connection under every stream to a node has broken at some time.
func (m *Mesh) HasSeenLoss(node string) (seen bool) {
	m.node.Do(func() {
		seen = !slices.ContainsFunc(m.dialled[node], func(s *stream) bool { return s.face.LossAt == 0 })
	})
	return seen
}
