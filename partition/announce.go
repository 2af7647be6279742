package partition

import (
	"encoding/binary"
	"math"
	"slices"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/internal/support/tlv"
	"github.com/icdn-go/icdn/internal/verify"
	"github.com/icdn-go/icdn/ndn"
)

// Heartbeats and announcements are one exchange. A node sends an Interest for
// /localhop/icdn/state/<challenge, digest of the hot set it knows>, and the neighbour answers with
// signed Data of that name. The challenge is random and good once, so a replay matches nothing,
// and no clock or counter has to survive a restart.
const statePrefix = "\x08\x08localhop\x08\x04icdn\x08\x05state"

// The elements of a reply's content. Unknown ones are skipped.
const (
	typeCacheBytes = 128
	typeHotSet     = 130 // holds Names; present only if the poll's digest is out of date
	typeLeaving    = 132
	typePurges     = 134
	typeBandwidth  = 136
	typeName       = 7
)

// maxStrangerAnswers bounds the signatures made each second for faces that are not a neighbour's.
// Neighbours that connect over TCP arrive on such faces.
const maxStrangerAnswers = 2000

// callBack, in place of a digest, asks the neighbour to poll at once.
const callBack = math.MaxUint64

func encodePoll(challenge, hotDigest uint64) []byte {
	value := binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, challenge), hotDigest)
	interest := ndn.Interest{Name: ndn.Name(statePrefix).Append(ndn.NewComponent(ndn.TypeGeneric, value)), Nonce: uint32(challenge)}
	return interest.Append(nil)
}

func decodePoll(name ndn.Name) (challenge, hotDigest uint64, ok bool) {
	last, rest := name[len(statePrefix):].Cut()
	if value := last.Value(); len(value) == 16 && len(rest) == 0 {
		return binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(value[8:]), true
	}
	return 0, 0, false
}

func (v *View) send(to *fw.Face, token, packet []byte) {
	v.stats.ControlBytes += uint64(len(packet))
	to.Send(ndn.Frame{Payload: packet, PitToken: token})
}

func (v *View) onStatePacket(from *fw.Face, frame *ndn.Frame, interest *ndn.Interest, data *ndn.Data) {
	peer := v.byFace[from]
	if peer != nil && data != nil {
		peer.stateReplies++
	}
	if interest != nil {
		v.answerPoll(from, peer, frame.PitToken, interest.Name)
	} else if peer == nil || !v.acceptState(peer, data) {
		v.stats.RefusedAnnouncements++
	}
}

func (v *View) answerPoll(from *fw.Face, peer *Peer, token []byte, name ndn.Name) {
	_, knownDigest, ok := decodePoll(name)
	if second := v.engine.Now().Truncate(time.Second); second != v.answerSecond {
		v.answerSecond, v.answers = second, 0
	}
	if peer == nil {
		v.answers++
	}
	if !ok || peer == nil && v.answers > maxStrangerAnswers {
		return
	}
	content := tlv.AppendNumber(nil, typeCacheBytes, v.self.cacheBytes)
	if knownDigest != v.hot.digest {
		content = tlv.Append(content, typeHotSet, v.hot.encoded)
	}
	if v.self.purges != 0 {
		content = tlv.AppendNumber(content, typePurges, v.self.purges)
	}
	if bandwidth := v.self.Bandwidth(); bandwidth.Rate > 0 {
		content = tlv.AppendNumber(content, typeBandwidth, bandwidth.encode())
	}
	if v.draining {
		content = tlv.Append(content, typeLeaving, nil)
	}
	v.send(from, token, (&ndn.Data{Name: name, Content: content}).Append(nil, v.heartbeatSigner()))
	if peer != nil && (!peer.alive || knownDigest == callBack) && !v.draining && v.engine.Now() >= peer.nextCallBack {
		peer.nextCallBack = v.engine.Now() + minPollInterval
		peer.poll() // it has just started or is leaving; do not wait for the next heartbeat to find that out
	}
}

func (v *View) acceptState(peer *Peer, data *ndn.Data) bool {
	challenge, knownDigest, ok := decodePoll(data.Name)
	if knownDigest == callBack {
		return true
	}
	at := slices.IndexFunc(peer.polls, func(p poll) bool { return p.challenge == challenge })
	if !ok || at < 0 {
		return false
	}
	if !v.isHeartbeatOf(peer, &data.Signature) {
		if !peer.suspected {
			v.log.Warn("a heartbeat is not signed with the key that the directory lists", "node", peer.Node.Name)
		}
		peer.suspected = true
		return false
	}
	now := v.engine.Now()
	peer.addRTT(now - peer.polls[at].sentAt)
	peer.polls = slices.Delete(peer.polls, 0, at+1)
	peer.heard, peer.settled, peer.suspected = now, true, false
	if peer.retry.Stop(); len(peer.polls) > 0 {
		peer.waitingSince = peer.polls[0].sentAt
	}

	peer.purges, _ = tlv.Number(tlv.Find(data.Content, typePurges))
	bandwidth, _ := tlv.Number(tlv.Find(data.Content, typeBandwidth))
	peer.bandwidth = decodeBandwidth(bandwidth)
	cacheBytes, _ := tlv.Number(tlv.Find(data.Content, typeCacheBytes))
	resized := cacheBytes != peer.cacheBytes
	peer.cacheBytes = cacheBytes
	if v.setAlive(peer, tlv.Find(data.Content, typeLeaving) == nil); resized {
		v.rebuildRings()
	}
	// A list that is left out equals the one that the poll named, which may since have been replaced.
	if encoded := tlv.Find(data.Content, typeHotSet); encoded != nil && peer.alive {
		v.setCopies(peer, decodeHotSet(encoded), digestOf(encoded))
	} else if knownDigest != peer.hotDigest {
		v.setCopies(peer, nil, 0)
	}
	return true
}

func init() {
	verify.UseDigests = func(view any) { view.(*View).usesDigests = true }
}

// UsesDigests reports whether verify.UseDigests has been called, so that the built-in strategies can treat
// their own messages in the same way.
func (v host) UsesDigests() bool { return v.usesDigests }

func (v *View) heartbeatSigner() ndn.Signer {
	if v.usesDigests {
		return ndn.Signer{}
	}
	return v.signer
}

func (v *View) isHeartbeatOf(peer *Peer, signature *ndn.Signature) bool {
	if v.usesDigests {
		return signature.VerifyDigest()
	}
	return peer.Node.Signed(signature)
}

func decodeHotSet(encoded []byte) (names []ndn.Name) {
	for typ, value := range tlv.Elements(encoded) {
		if name, err := ndn.DecodeName(value); typ == typeName && err == nil && len(names) < maxHotContents {
			names = append(names, name)
		}
	}
	return names
}
