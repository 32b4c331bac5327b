package arrival

import (
	"testing"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

func slots(count int) []cluster.Slot { return make([]cluster.Slot, count) }

func TestWhichShortfallsExceedTheRemovals(t *testing.T) {
	for name, test := range map[string]struct {
		shortfall
		removals int64
		want     bool
	}{
		"one key on a quiet cluster":        {shortfall{short: slots(1), missing: 1}, 0, true},
		"a slot emptied by one command":     {shortfall{short: slots(1), missing: 900, lostSamples: slots(1)}, 1, false},
		"more slots than deletes":           {shortfall{short: slots(500), missing: 500}, 499, true},
		"a name, while writes hide the gap": {shortfall{lostSamples: slots(1)}, 0, true},
		"expired keys that a job left out":  {shortfall{short: slots(500), missing: 900, uncounted: 900}, 0, false},
		"a live key among those":            {shortfall{short: slots(500), lostSamples: slots(1), uncounted: 900}, 0, true},
	} {
		if got := test.exceeds(test.removals); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}

func TestWhichShortfallsAreMostKeys(t *testing.T) {
	for name, test := range map[string]struct {
		shortfall
		want bool
	}{
		"a few":                         {shortfall{expected: 900, missing: 90, samples: 32, lostSamples: slots(3)}, false},
		"most":                          {shortfall{expected: 900, missing: 800, samples: 32, lostSamples: slots(30)}, true},
		"most, where names are denied":  {shortfall{expected: 900, missing: 800}, true},
		"most, whose TTLs have run out": {shortfall{expected: 900, missing: 800, canExpire: true}, false},
		"most, before their TTLs":       {shortfall{expected: 900, missing: 800, canExpire: true, samples: 32, lostSamples: slots(30)}, true},
		"all of a handful":              {shortfall{expected: 3, missing: 3, samples: 3, lostSamples: slots(3)}, false},
	} {
		if got := test.isMost(); got != test.want {
			t.Errorf("%s: got %t", name, got)
		}
	}
}
