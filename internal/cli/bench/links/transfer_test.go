package links

import (
	"context"
	"io"
	"strings"
	"testing"
	"time"
)

func TestOnlyTheRightBytesGiveAFigure(t *testing.T) {
	const size = 100_000
	b := &benchmark{Options: Options{Limit: 100 * time.Millisecond}, objects: newObjects()}
	// This object runs past the end of the pool and on from its start.
	wanted := b.objects.numbered(poolSize/objectStride, objectStride)
	for name, test := range map[string]struct {
		sent   object
		hangs  bool
		err    string
		cutOff bool
	}{
		"complete":       {sent: wanted},
		"slow":           {sent: b.objects.numbered(wanted.number, size), hangs: true, cutOff: true},
		"short":          {sent: b.objects.numbered(wanted.number, size), err: "only 100000 of"},
		"long":           {sent: b.objects.numbered(wanted.number, wanted.size+1), err: "more than"},
		"wrong":          {sent: b.objects.numbered(1, wanted.size), err: "wrong content"},
		"wrong and slow": {sent: b.objects.numbered(1, size), hangs: true, err: "wrong content"},
		"silent":         {sent: b.objects.numbered(1, 0), hangs: true, err: "nothing arrived"},
	} {
		move := func(ctx context.Context, into *receiver) error {
			_, err := io.Copy(into, test.sent.reader())
			if test.hangs {
				<-ctx.Done()
				return ctx.Err()
			}
			return err
		}
		figure, err := (&trial{benchmark: b}).rateOf(t.Context(), move, wanted)
		switch {
		case test.err != "":
			if err == nil || !strings.Contains(err.Error(), test.err) {
				t.Errorf("%s: got %v, want %q", name, err, test.err)
			}
		case err != nil || figure.CutOff != test.cutOff:
			t.Errorf("%s: got %+v, %v", name, figure, err)
		case test.cutOff && (figure.Value <= 0 || figure.Value > mbps(size, b.Limit)):
			t.Errorf("%s: %v Mbit/s is not the rate of what arrived", name, figure.Value)
		}
	}
}
