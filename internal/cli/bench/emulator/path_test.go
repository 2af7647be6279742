package emulator

import (
	"strings"
	"testing"
)

func TestAPathIsPrintedAsItIsParsed(t *testing.T) {
	for text, want := range map[string]Path{
		"rtt=60ms,rate=100":                      {RTT: 60 * ms, Mbps: 100},
		"rtt=150ms,rate=1.5,loss=0.5%,queue=5ms": {RTT: 150 * ms, Mbps: 1.5, Loss: 0.005, Queue: 5 * ms},
	} {
		got, err := ParsePath(text)
		if err != nil || got != want || got.String() != text {
			t.Errorf("%s: got %#v (%s), %v", text, got, got, err)
		}
	}
}

func TestAMistakeInAPathIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"rtt=60ms":           "rate must be",
		"rate=NaN":           "rate must be",
		"rate=fast":          `rate "fast"`,
		"rate=1,rtt=60":      `rtt "60"`,
		"rate=1,rtt=-1ms":    "rtt must not",
		"rate=1,loss=0.5":    "not a percentage",
		"rate=1,loss=101%":   "loss must be",
		"rate=1,queue=0":     `queue "0"`,
		"rate=1,jitter=10ms": `"jitter" is not one of`,
	} {
		_, err := ParsePath(text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
