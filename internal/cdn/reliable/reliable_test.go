package reliable

import (
	"testing"
	"time"

	"github.com/icdn-go/icdn/fw"
	"github.com/icdn-go/icdn/partition"
)

// The upstream is not a node, and has answered once in 100 ms. The tests of package core cover neighbours.
func TestJudge(t *testing.T) {
	const ms, sentAt, need = time.Millisecond, time.Second, 200 * time.Millisecond
	for title, row := range map[string]struct {
		waited, lossAt time.Duration
		otherData      bool
		want           Verdict
	}{
		"a stall of three round trips":   {400 * ms, 0, false, Coming},
		"a longer silence":               {450 * ms, 0, false, Silent},
		"other Data keeps coming":        {1500 * ms, 0, true, Coming},
		"but the reply never does":       {1700 * ms, 0, true, Overdue},
		"the link lost packets since":    {20 * ms, sentAt + ms, false, Dropped},
		"the link lost packets before":   {20 * ms, sentAt - ms, false, Coming},
		"the link breaks and stays down": {450 * ms, sentAt + 440*ms, false, Silent},
	} {
		face := &fw.Face{Reliable: true, LossAt: row.lossAt}
		var watch Watch
		watch.NoteRTT(&fw.OutRecord{Face: face}, 100*ms)
		if row.otherData {
			face.Counters.InData++
		}
		out := &fw.OutRecord{Face: face, SentAt: sentAt, Expiry: time.Minute}
		if got := watch.Judge(&partition.View{}, out, sentAt+row.waited, sentAt, need); got != row.want {
			t.Errorf("%s: verdict %d, want %d", title, got, row.want)
		}
	}
}
