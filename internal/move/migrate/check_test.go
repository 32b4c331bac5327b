package migrate

import (
	"testing"
	"time"
)

func TestForecastNamesTheSlotsThatTakeSeveralBursts(t *testing.T) {
	const ms = time.Millisecond
	for name, test := range map[string]struct {
		forecast    Forecast
		keys, bytes int64
		roundTrip   time.Duration
		open        time.Duration
		tooBig      bool
	}{
		"an ordinary slot":       {Forecast{}, 50, 0, 0, ms, false},
		"many keys":              {Forecast{}, 1000, 0, 0, 20 * ms, true},
		"a longer stall":         {Forecast{MaxStall: 20 * ms}, 1000, 0, 0, 20 * ms, false},
		"more than one listing":  {Forecast{MaxStall: time.Second}, 2000, 0, ms, 44 * ms, true},
		"a slow link":            {Forecast{}, 1000, 0, 5 * ms, 100 * ms, true},
		"one large key":          {Forecast{}, 1, 99_998_000, ms, 1002 * ms, true},
		"a rate":                 {Forecast{BytesPerSecond: 1000}, 10, 2000, 0, 2 * time.Second, true},
		"one key is paid before": {Forecast{BytesPerSecond: 1000}, 1, 98_000, 0, ms, false},
	} {
		if open, tooBig := test.forecast.OpenTime(test.keys, test.bytes, test.roundTrip); open != test.open || tooBig != test.tooBig {
			t.Errorf("%s: got %v and %v", name, open, tooBig)
		}
	}
}
