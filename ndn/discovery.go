package ndn

import (
	"errors"
	"time"

	"github.com/icdn-go/icdn/internal/support/tlv"
)

// metadataFreshness is that of stock producers: just long enough to answer simultaneous requests.
const metadataFreshness = 10 * time.Millisecond

const metadataComponent = "\x20\x08metadata"

// IsMetadata reports whether c is 32=metadata, the keyword of version discovery.
func (c Component) IsMetadata() bool { return string(c) == metadataComponent }

// DiscoveryInterest asks for the latest version of a content.
func DiscoveryInterest(content Name) Interest {
	return Interest{Name: content.Append(Component(metadataComponent)), CanBePrefix: true, MustBeFresh: true}
}

// DiscoveryReply tells that versioned, a content's name with a version appended, is the latest as of now.
func DiscoveryReply(versioned Name, now time.Time) Data {
	content, _ := versioned.Split()
	first := NumberComponent(TypeSegment, 0)
	return Data{
		Name:         content.Append(Component(metadataComponent), NumberComponent(TypeVersion, uint64(now.UnixMilli())), first),
		Freshness:    metadataFreshness,
		FinalBlockID: first,
		Content:      tlv.Append(nil, typeName, versioned),
	}
}

// DiscoveredName returns the versioned name that a discovery reply holds, in any naming convention.
func DiscoveredName(reply *Data) (Name, error) {
	name, err := DecodeName(tlv.Find(reply.Content, typeName))
	_, last := name.Split()
	_, isVersion := last.Version()
	if err != nil || reply.ContentType != ContentBlob || !isVersion && last.Type() != TypeVersion {
		return nil, errors.New("the metadata does not hold a versioned name")
	}
	return name.Clone(), nil
}
