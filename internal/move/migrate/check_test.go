package migrate

import (
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
)

func TestForecastNamesTheSlotsThatTakeSeveralBursts(t *testing.T) {
	const ms = time.Millisecond
	for name, test := range map[string]struct {
		forecast    Options
		keys, bytes int64
		roundTrip   time.Duration
		open        time.Duration
		tooBig      bool
	}{
		"an ordinary slot":       {Options{}, 50, 0, 0, ms, false},
		"many keys":              {Options{}, 1000, 0, 0, 20 * ms, true},
		"a longer stall":         {Options{MaxStall: 20 * ms}, 1000, 0, 0, 20 * ms, false},
		"more than one listing":  {Options{MaxStall: time.Second}, 2000, 0, ms, 44 * ms, true},
		"a slow link":            {Options{}, 1000, 0, 5 * ms, 100 * ms, true},
		"one large key":          {Options{}, 1, 99_998_000, ms, 1002 * ms, true},
		"a rate":                 {Options{Limiter: poll.NewLimiter(1000)}, 10, 2000, 0, 2 * time.Second, true},
		"one key is paid before": {Options{Limiter: poll.NewLimiter(1000)}, 1, 98_000, 0, ms, false},
	} {
		if open, tooBig := test.forecast.openTime(test.keys, test.bytes, test.roundTrip); open != test.open || tooBig != test.tooBig {
			t.Errorf("%s: got %v and %v", name, open, tooBig)
		}
	}
}
