package client

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/icdn-go/icdn/dht"
	"github.com/icdn-go/icdn/ndn"
)

// The defaults are those of ndnserve.
const (
	DefaultSegmentSize = 8000
	DefaultFreshness   = 10 * time.Second
)

const (
	maxOpenFiles = 128
	// packetOverhead is room for a segment's number, metadata, signature and link headers.
	packetOverhead = 180
)

// Producer publishes a file as <prefix>/<version>/<segment>, or the files in a folder as
// <prefix>/<path>/<version>/<segment>. The version is the file's time of modification in
// milliseconds. Segments are read from disk as they are asked for. It also answers <prefix>/ping.
type Producer struct {
	SegmentSize int
	Freshness   time.Duration
	Signer      ndn.Signer
	// Segments counts those that have been sent.
	Segments atomic.Uint64

	prefix  ndn.Name
	version ndn.Component // set if the prefix came with one
	folder  *os.Root      // nil for a single file
	path    string
	spool   *os.File
	files   *simplelru.LRU[string, *openFile]
	latest  *openFile
	content []byte
	wire    []byte
}

// openFile is one version of a file. It keeps serving after the file has been replaced by a rename.
type openFile struct {
	name ndn.Name // with the version
	file *os.File
	info os.FileInfo
}

// NewProducer prepares to publish a file or folder or, if path is "-", all that stdin holds.
func NewProducer(prefix ndn.Name, path string, stdin io.Reader) (p *Producer, err error) {
	p = &Producer{SegmentSize: DefaultSegmentSize, Freshness: DefaultFreshness, prefix: prefix, path: path}
	p.files, _ = simplelru.NewLRU(maxOpenFiles, func(_ string, f *openFile) { // fails only for a size below 1
		if f.file != p.spool {
			_ = f.file.Close()
		}
		if p.latest == f {
			p.latest = nil
		}
	})
	if parent, last := prefix.Split(); last.Type() == ndn.TypeVersion {
		p.prefix, p.version = parent, last
	}
	info, err := os.Stat(path)
	switch {
	case path == "-":
		err = p.spoolFrom(stdin)
	case err != nil:
	case info.IsDir() && p.version != nil:
		err = errors.New("each file in a folder has its own version; leave it out of the prefix")
	case info.IsDir():
		p.folder, err = os.OpenRoot(path)
	default:
		var file *os.File
		if file, err = os.Open(path); err == nil {
			if !info.Mode().IsRegular() {
				err = p.spoolFrom(file)
			}
			err = errors.Join(err, file.Close())
		}
	}
	if err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// spoolFrom copies a stream to a temporary file that has no name, so that nothing is left behind.
func (p *Producer) spoolFrom(source io.Reader) (err error) {
	if p.spool, err = os.CreateTemp("", "icdnd-serve-"); err != nil {
		return err
	}
	if err = os.Remove(p.spool.Name()); err == nil {
		_, err = io.Copy(p.spool, source)
	}
	return err
}

// Close releases the files.
func (p *Producer) Close() {
	p.files.Purge()
	if p.spool != nil {
		_ = p.spool.Close()
	}
	if p.folder != nil {
		_ = p.folder.Close()
	}
}

// Prefix returns what to register.
func (p *Producer) Prefix() ndn.Name { return p.prefix }

// Check reports a segment size that cannot work.
func (p *Producer) Check() error {
	if limit := ndn.MaxPacketSize - packetOverhead - len(p.prefix); p.SegmentSize < 1 || p.SegmentSize > limit {
		return fmt.Errorf("the segment size must be from 1 to %d under this prefix", limit)
	}
	return nil
}

// Serve answers Interests until the connection ends.
func (p *Producer) Serve(c *Conn) error {
	for {
		packet, err := c.Receive(time.Time{})
		if err != nil {
			return err
		}
		if packet.Interest == nil || packet.Nack {
			continue
		}
		reply := ndn.Frame{PitToken: packet.PitToken, Payload: p.answer(packet.Interest)}
		if reply.Payload == nil || len(reply.Payload) > ndn.MaxPacketSize {
			reply.Payload, reply.Nack = packet.Payload, true
		}
		if err := c.Send(reply); err != nil && len(reply.Payload) < ndn.MaxPacketSize-packetOverhead {
			return err
		}
	}
}

// answer returns the Data for an Interest, valid until the next call, or nil.
func (p *Producer) answer(interest *ndn.Interest) []byte {
	key, data := dht.TypedKeyOf(interest.Name), ndn.Data{}
	switch {
	case !key.Content.HasPrefix(p.prefix):
		return nil
	case key.HasSegment:
		versioned, last := interest.Name.Split()
		if last.Type() == ndn.TypeImplicitDigest {
			versioned, _ = versioned.Split()
		}
		data = p.segment(p.find(key.Content, versioned), key.Segment)
	case key.Discovery && interest.CanBePrefix:
		if f := p.current(key.Content); f != nil {
			data = ndn.DiscoveryReply(f.name, time.Now())
		}
	case interest.CanBePrefix:
		data = p.segment(p.current(key.Content), 0)
	case key.Content[len(p.prefix):].HasPrefix(ndn.Name(ndn.Generic("ping"))):
		data = ndn.Data{Name: interest.Name, Freshness: time.Second}
	}
	if data.Name == nil || !data.Name.HasPrefix(interest.Name) && !interest.Name.HasPrefix(data.Name) {
		return nil
	}
	p.wire = data.Append(p.wire[:0], p.Signer)
	return p.wire
}

func (p *Producer) find(content, versioned ndn.Name) *openFile {
	if p.latest != nil && p.latest.name.Equal(versioned) {
		return p.latest
	}
	f, ok := p.files.Get(string(versioned))
	if !ok {
		if f = p.current(content); f != nil && !f.name.Equal(versioned) {
			return nil
		}
	}
	p.latest = f
	return f
}

// current opens the present version of a content, or returns nil.
func (p *Producer) current(content ndn.Name) *openFile {
	file := p.open(content[len(p.prefix):])
	if file == nil {
		return nil
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		_ = file.Close()
		return nil
	}
	version := p.version
	if version == nil {
		version = ndn.NumberComponent(ndn.TypeVersion, uint64(info.ModTime().UnixMilli()))
	}
	f := &openFile{content.Append(version), file, info}
	p.files.Remove(string(f.name))
	p.files.Add(string(f.name), f)
	return f
}

// open returns the file at a name below the prefix, or nil. No name and no link leads out of the folder.
func (p *Producer) open(relative ndn.Name) (file *os.File) {
	const flags = os.O_RDONLY | syscall.O_NONBLOCK // a named pipe must not hold up the producer
	var parts []string
	for component := range relative.Components() {
		part := string(component.Value())
		if component.Type() != ndn.TypeGeneric || strings.Contains(part, "/") || part == "" || part == "." || part == ".." {
			return nil
		}
		parts = append(parts, part)
	}
	switch {
	case p.folder != nil:
		file, _ = p.folder.OpenFile(filepath.Join(parts...), flags, 0)
	case len(parts) > 0:
	case p.spool != nil:
		file = p.spool
	default:
		file, _ = os.OpenFile(p.path, flags, 0)
	}
	return file
}

// segment returns Data without a name if there is no such segment, or if the file has been written
// to since this version: a download must never mix two.
func (p *Producer) segment(f *openFile, number uint64) ndn.Data {
	if f == nil {
		return ndn.Data{}
	}
	size := int64(p.SegmentSize)
	final := uint64(max(f.info.Size()-1, 0) / size)
	if number > final {
		return ndn.Data{}
	}
	offset := int64(number) * size
	p.content = append(p.content[:0], make([]byte, min(size, f.info.Size()-offset))...)
	_, err := f.file.ReadAt(p.content, offset)
	now, statErr := f.file.Stat()
	if err != nil || statErr != nil || now.Size() != f.info.Size() || !now.ModTime().Equal(f.info.ModTime()) {
		return ndn.Data{}
	}
	p.Segments.Add(1)
	return ndn.Data{
		Name: f.name.Append(ndn.NumberComponent(ndn.TypeSegment, number)), Content: p.content,
		Freshness: p.Freshness, FinalBlockID: ndn.NumberComponent(ndn.TypeSegment, final),
	}
}
