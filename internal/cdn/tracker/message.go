package tracker

import (
	"encoding/binary"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

// A message is the content of a Data packet named /localhop/icdn/tracker/<the strategy's prefix>. It
// is a row of these elements; unknown ones are skipped.
const (
	typeKind     = 128
	typeID       = 130
	typeSender   = 132
	typeSession  = 134
	typeSequence = 136
	typeFlag     = 138
	typeRecord   = 140 // span (8 bytes), chunks (8), requests (2), then a node's name

	recordSize = 18
	// maxRecords keeps a batch within one datagram.
	maxRecords = 48
)

type kind uint64

const (
	// lookup has one record, with the requests that the asker has yet to report.
	lookup kind = iota + 1
	// answer has a record with the span and, as its requests, the copies that it has earned; then one
	// for each holder. Its flag tells the asker to keep a copy.
	answer
	// batch is signed, and has a record for each span that changed. Its flag first withdraws all else.
	batch
	// receipt has the session and the last sequence that the tracker has, and a record for each span
	// that the node is to drop. Its flag says that the batch was accepted.
	receipt
)

type message struct {
	kind kind
	// id is random. A reply repeats it, which is what makes an unsigned one hard to forge.
	id                uint64
	sender            string
	session, sequence uint64
	flag              bool
	records           []record
}

type record struct {
	span     span
	chunks   uint64 // a bit for each that the node has packets of
	requests uint16
	node     string
}

func (m *message) encode() []byte {
	b := tlv.AppendNumber(tlv.AppendNumber(nil, typeKind, uint64(m.kind)), typeID, m.id)
	if b = tlv.Append(b, typeSender, []byte(m.sender)); m.session != 0 {
		b = tlv.AppendNumber(tlv.AppendNumber(b, typeSession, m.session), typeSequence, m.sequence)
	}
	if m.flag {
		b = tlv.Append(b, typeFlag, nil)
	}
	for _, r := range m.records {
		b = binary.BigEndian.AppendUint64(tlv.AppendHeader(b, typeRecord, recordSize+len(r.node)), uint64(r.span))
		b = append(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(b, r.chunks), r.requests), r.node...)
	}
	return b
}

func decode(content []byte) (m message) {
	for typ, value := range tlv.Elements(content) {
		number, _ := tlv.Number(value)
		switch typ {
		case typeKind:
			m.kind = kind(number)
		case typeID:
			m.id = number
		case typeSender:
			m.sender = string(value)
		case typeSession:
			m.session = number
		case typeSequence:
			m.sequence = number
		case typeFlag:
			m.flag = true
		case typeRecord:
			if len(value) >= recordSize && len(m.records) < maxRecords {
				m.records = append(m.records, record{
					span(binary.BigEndian.Uint64(value)), binary.BigEndian.Uint64(value[8:]), binary.BigEndian.Uint16(value[16:]), string(value[recordSize:]),
				})
			}
		}
	}
	return m
}
