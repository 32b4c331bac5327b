package health_test

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestAMoveExplainsOnlyWhatItCanCause(t *testing.T) {
	type views = []*cluster.View
	sketch := testbed.NewSketch(3, 0)
	drop := func(slot cluster.Slot) func(views) { return func(v views) { without(v[0].Own(), slot) } }
	claim := func(v views) { with(v[1].Own(), 7) }
	handOver := func(v views) {
		claim(v)
		v[0].Migrating = map[cluster.Slot]cluster.NodeID{7: v[1].Self}
	}
	for name, test := range map[string]struct {
		earlier, later func(views)
		want           []string
	}{
		"a handover that takes long":        {handOver, handOver, []string{"note locked @7"}},
		"a gap that moves on":               {drop(7), drop(8), []string{"note locked @7"}},
		"a gap that stays":                  {drop(7), drop(7), []string{"error uncovered-slots @7", "note locked @7"}},
		"two owners of a slot that is shut": {claim, claim, []string{"error multiple-owners 1,2 @7", "note locked @7"}},
	} {
		t.Run(name, func(t *testing.T) {
			snapshot := func(change func(views)) *cluster.Snapshot {
				v := sketch.Views()
				change(v)
				return cluster.NewSnapshot(v[0], v[1:]...)
			}
			s := snapshot(test.earlier)
			findings := append(health.Check(s), health.Lock(&holder.Holder{Kind: holder.RCM}))
			expectFindings(t, health.DuringMove(findings, s, snapshot(test.later)), test.want)
		})
	}
}
