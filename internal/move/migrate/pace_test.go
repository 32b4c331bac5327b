package migrate

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

// simulation is a source with endless keys, whose bursts take a known time.
type simulation struct {
	link, perKey, noise time.Duration
}

// run returns the median keys and stall of the last of many bursts.
func (s simulation) run(p *pace) (keys int, stall time.Duration) {
	random := rand.New(rand.NewPCG(1, 1)) //nolint:gosec // tests repeat
	var sizes []int
	var stalls []time.Duration
	for i := range 200 {
		keys = p.room(0, 0)
		stall = s.link + time.Duration(keys)*s.perKey + time.Duration(random.ExpFloat64()*float64(s.noise))
		if p.noteBurst(1, keys, stall); i >= 100 {
			sizes, stalls = append(sizes, keys), append(stalls, stall)
		}
	}
	slices.Sort(sizes)
	slices.Sort(stalls)
	return sizes[50], stalls[50]
}

func TestBurstsSettleNearTheLongestStall(t *testing.T) {
	const ms, us = time.Millisecond, time.Microsecond
	calm := simulation{link: 100 * us, perKey: 10 * us}
	for name, test := range map[string]struct {
		then       simulation
		fewestKeys int
	}{
		"nothing changes":       {calm, 200},
		"keys get heavy":        {simulation{link: 100 * us, perKey: ms}, 2},
		"keys get very heavy":   {simulation{link: 100 * us, perKey: 50 * ms}, 1},
		"the link gets slow":    {simulation{link: 40 * ms, perKey: 10 * us}, 100},
		"the machine gets busy": {simulation{link: 4 * ms, perKey: 10 * us, noise: 3 * ms}, 30},
	} {
		p := newPace(5*ms, 200)
		calm.run(&p)
		keys, stall := test.then.run(&p)
		forced := test.then.link + test.then.noise + test.then.perKey
		if keys < test.fewestKeys || stall > forced+leeway*p.maxStall {
			t.Errorf("%s: bursts have %d keys and take %v", name, keys, stall)
		}
	}
}
