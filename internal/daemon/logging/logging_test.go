package logging_test

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/icdn-go/icdn/internal/daemon/logging"
)

func TestRepeatsAreHeldBackAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := logging.New(&out, slog.LevelInfo, true).With("node", "a")
		for range 100 {
			log.Warn("again", "name", "x\ny")
		}
		log.Info("other")
		time.Sleep(10 * time.Second)
		log.Warn("again")
		if text := out.String(); strings.Count(text, "\n") != 32 || !strings.Contains(text, `"other"`) || !strings.Contains(text, `"suppressed":70`) {
			t.Error(text)
		}
	})
}
