package arrival

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestWhichShortfallsAreALoss(t *testing.T) {
	slots := func(count int) []cluster.Slot { return make([]cluster.Slot, count) }
	for name, test := range map[string]struct {
		shortfall
		removals, volatile int64
		unknown, want      bool
	}{
		"one key on a quiet cluster":        {shortfall: shortfall{short: slots(1), missing: 1}, want: true},
		"a slot emptied by one command":     {shortfall: shortfall{short: slots(1), missing: 900, unsampled: slots(1)}, removals: 1},
		"more slots than deletes":           {shortfall: shortfall{short: slots(500), missing: 500}, removals: 499, want: true},
		"a name, while writes hide the gap": {shortfall: shortfall{unsampled: slots(1)}, want: true},
		"keys that had expired":             {shortfall: shortfall{short: slots(500), missing: 900}, volatile: 900},
		"a lasting key among those":         {shortfall: shortfall{short: slots(500), unsampled: slots(1)}, volatile: 900, want: true},
		"a few keys across a failover":      {shortfall: shortfall{expected: 900, missing: 90, samples: 32, unsampled: slots(3)}, unknown: true},
		"most keys across a restart":        {shortfall: shortfall{expected: 900, missing: 800, samples: 32, unsampled: slots(30)}, unknown: true, want: true},
	} {
		if got := test.isLoss(test.removals, test.volatile, !test.unknown); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
