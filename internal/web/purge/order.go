package purge

import (
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/icdn-go/icdn/internal/web/gateway"
	"github.com/icdn-go/icdn/ndn"
)

// order is the content of a Data packet named /icdn/<issuer>/purge. One of its two times is set.
type order struct {
	gateway.Scope
	// Issued is the time of an operator's purge.
	Issued time.Time `json:"issued,omitzero"`
	// Invalidated is the time of an order that follows an invalidation. A node of the first release reads
	// only Issued. It therefore applies such an order and forgets it before any purge, as the oldest.
	Invalidated time.Time `json:"invalidated,omitzero"`
}

func (o order) isInvalidation() bool { return !o.Invalidated.IsZero() }

func (s *Service) sign(o order) (wire []byte) {
	name := ndn.Name{}.Append(ndn.Generic("icdn"), ndn.Generic(s.node.Name), ndn.Generic("purge"))
	data := ndn.Data{Name: name, Content: encode(o)}
	return data.Append(nil, ndn.Signer{Key: s.node.Key()})
}

func (s *Service) verify(wire []byte) (order, error) {
	var data ndn.Data
	if err := data.Decode(wire); err != nil {
		return order{}, err
	}
	_, rest := data.Name.Cut()
	issuer, kind := rest.Cut()
	node := s.node.Directory().Node(string(issuer.Value()))
	if node == nil || kind.String() != "/purge" || !node.Signed(&data.Signature) {
		return order{}, errors.New("a purge is not signed by a node of the directory")
	}
	var o order
	err := json.Unmarshal(data.Content, &o)
	return o, err
}

// serveDelivery takes a list of signed orders.
func (s *Service) serveDelivery(w http.ResponseWriter, r *http.Request) {
	var wires [][]byte
	err := decode(r.Body, &wires)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if r.URL.Query().Has("again") {
		err = s.applyAll(wires)
	} else {
		err = s.applyUnknown(wires)
	}
	// A longer list may rightly hold an order from a node that has since left the directory.
	if err != nil && len(wires) == 1 {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

// applyAll applies orders that come straight from their issuer. It skips those that it cannot verify,
// and returns the reason for the last.
func (s *Service) applyAll(wires [][]byte) (refusal error) {
	for _, wire := range wires {
		o, err := s.verify(wire)
		if err != nil {
			refusal = err
			continue
		}
		s.apply(o.Scope)
		s.remember(o, wire)
	}
	return refusal
}

// applyUnknown is applyAll for a list that may be another node's whole history.
func (s *Service) applyUnknown(wires [][]byte) (refusal error) {
	missedPurges := 0
	for _, wire := range wires {
		if s.purges.has(wire) || s.invalidations.has(wire) {
			continue
		}
		o, err := s.verify(wire)
		if err != nil {
			refusal = err
			continue
		}
		if !o.isInvalidation() || s.isNews(o.Invalidated) {
			s.apply(o.Scope)
		}
		s.remember(o, wire)
		if o.Issued.After(s.started) {
			missedPurges++
		}
	}
	if missedPurges >= maxOrders {
		s.apply(gateway.Scope{}) // This node may have missed more than anyone remembers.
	}
	return refusal
}

// isNews reports whether an invalidation that is heard of late is worth applying. It is not if the node
// has started since, or if the node has probably applied and forgotten it.
func (s *Service) isNews(invalidated time.Time) bool {
	return invalidated.After(s.started) && s.invalidations.hasRoomFor(invalidated)
}

func (s *Service) remember(o order, wire []byte) {
	if o.isInvalidation() {
		s.invalidations.add(wire, o.Invalidated)
	} else {
		s.purges.add(wire, o.Issued)
	}
}
