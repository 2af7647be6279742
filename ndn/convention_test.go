package ndn_test

import (
	"math"
	"testing"

	"github.com/icdn-go/icdn/ndn"
)

func componentOf(text string) ndn.Component { return ndn.Component(ndn.MustParseName("/" + text)) }

func TestSegmentsAndVersionsOfEveryConvention(t *testing.T) {
	const none = math.MaxUint64
	for _, c := range []struct {
		text             string
		segment, version uint64
	}{
		{"seg=7", 7, none},
		{"v=7", none, 7},
		{"33=%07", 7, none},
		{"35=%07", none, 7},
		{"%00%00", 0, none},
		{"%00%01%00", 256, none},
		{"%00%00%01%00%00", 65536, none},
		{"%FD%05", none, 5},
		{"%FD%00%00%01%7A%00%00%00%00", none, 0x17a00000000},
		{"", none, none},
		{"%00", none, none},
		{"%FD", none, none},
		{"%00%00%05", none, none},    // a counter of fixed width
		{"%00%01%02%03", none, none}, // no number takes three bytes
		{"%FD%01%02%03", none, none},
		{"%FE%05", none, none}, // a sequence number
		{"32=%00%05", none, none},
		{"seq=5", none, none},
		{"film", none, none},
	} {
		segment, isSegment := componentOf(c.text).Segment()
		if isSegment != (c.segment != none) || isSegment && segment != c.segment {
			t.Errorf("%s as a segment: %d, %v", c.text, segment, isSegment)
		}
		version, isVersion := componentOf(c.text).Version()
		if isVersion != (c.version != none) || isVersion && version != c.version {
			t.Errorf("%s as a version: %d, %v", c.text, version, isVersion)
		}
	}
}

func TestAppendSegmentLike(t *testing.T) {
	for like, want := range map[string]string{
		"seg=1": "/a/seg=258", "v=1": "/a/seg=258", "film": "/a/seg=258", "": "/a/seg=258",
		"%00%01": "/a/%00%01%02", "%FD%01": "/a/%00%01%02",
		"33=%01": "/a/33=%01%02", "35=%01": "/a/33=%01%02",
	} {
		got := ndn.AppendSegmentLike(ndn.MustParseName("/a"), componentOf(like), 258)
		if got.String() != want {
			t.Errorf("like %q: got %s, want %s", like, got, want)
		}
		for _, segment := range []uint64{0, 255, 256, 65535, 65536, 1<<32 - 1, 1 << 32, math.MaxUint64} {
			read, ok := ndn.Component(ndn.AppendSegmentLike(nil, componentOf(like), segment)).Segment()
			if !ok || read != segment {
				t.Errorf("like %q: segment %d is read as %d, %v", like, segment, read, ok)
			}
		}
	}
}
