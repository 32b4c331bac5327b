package replicas

import (
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

func TestTheBudgetFitsTheReplicasBuffer(t *testing.T) {
	for setting, want := range map[string]int64{
		"": 128 << 20,
		"normal 0 0 0 slave 268435456 67108864 60 pubsub 33554432 8388608 60": 92 << 20,
		"normal 0 0 0 replica 16777216 0 0 pubsub 0 0 0":                      8 << 20,
		"normal 0 0 0 slave 0 4194304 0 pubsub 0 0 0":                         2 << 20,
		"normal 0 0 0 slave 0 0 0 pubsub 0 0 0":                               1 << 30,
		"slave 1":                                                             128 << 20,
	} {
		if got := budgetUnder(setting); got != want {
			t.Errorf("%q: got %d, want %d", setting, got, want)
		}
	}
}

func TestAGapIsWhatTheMastersOwnChangeDoesNotExplain(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		count := rapid.Int64Range(0, 5)
		first, copied, last := count.Draw(t, "first"), count.Draw(t, "copied"), count.Draw(t, "last")
		before := rapid.Int64Range(-1, 1).Draw(t, "before")
		gaps, slots := lastingGaps(cluster.SlotsOf(0), slotstats.Counts{0: before}, slotstats.Counts{0: first}, slotstats.Counts{0: copied}, slotstats.Counts{0: last})
		short, over := copied < min(first, last) && before <= 0, copied > max(first, last) && before >= 0
		if gaps[0] < 0 != short || gaps[0] > 0 != over || slots.Has(0) != (short || over) {
			t.Fatalf("got the gap %d", gaps[0])
		}
	})
}
