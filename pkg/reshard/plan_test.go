package reshard

import (
	"math"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

// unevenCluster has masters of any size, some of them empty.
func unevenCluster(t *rapid.T) testbed.Sketch {
	sketch, left := testbed.NewSketch(rapid.IntRange(2, 12).Draw(t, "masters"), 0), cluster.AllSlots()
	for i := range sketch[1:] {
		sketch[i+1].Slots = left.Lowest(rapid.IntRange(0, left.Len()/2).Draw(t, "size"))
		left = left.Minus(sketch[i+1].Slots)
	}
	sketch[0].Slots = left
	return sketch
}

func TestTakeMovesExactlyTheCountInProportion(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sketch := unevenCluster(t)
		s, target := sketch.Snapshot(), sketch[1]
		available := cluster.SlotCount - target.Slots.Len()
		count := rapid.IntRange(1, available).Draw(t, "count")
		plan, err := Take(s, count, target.ID)
		if err != nil || plan.Len() != count || move.Validate(plan, s) != nil {
			t.Fatalf("got %d slots, %v and %v", plan.Len(), err, move.Validate(plan, s))
		}
		for _, m := range plan.Moves {
			owned := s.Node(m.From).Slots
			share := float64(count*owned.Len()) / float64(available)
			if math.Abs(float64(m.Slots.Len())-share) >= 1 || !m.Slots.Equal(owned.Lowest(m.Slots.Len())) {
				t.Fatalf("a source with %s gives %s, and its share is %.2f", owned, m.Slots, share)
			}
		}
	})
}

func TestAssignGivesTheSlotsAndThenNothing(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sketch := unevenCluster(t)
		first := rapid.IntRange(0, cluster.SlotCount-1).Draw(t, "first")
		slots := cluster.SlotsIn(cluster.SlotRange{First: cluster.Slot(first), Last: cluster.Slot(rapid.IntRange(first, cluster.SlotCount-1).Draw(t, "last"))})
		s, target := sketch.Snapshot(), sketch[1]
		plan, err := Assign(s, slots, target.ID)
		outcome := plan.Outcome(s)
		if err != nil || move.Validate(plan, s) != nil || !outcome[target.ID].Equal(target.Slots.Union(slots)) {
			t.Fatalf("the target ends with %s: %v", outcome[target.ID], err)
		}
		for i := range sketch {
			sketch[i].Slots = outcome[sketch[i].ID]
		}
		if again, err := Assign(sketch.Snapshot(), slots, target.ID); err != nil || again.Len() > 0 {
			t.Fatalf("a second plan moves %d slots: %v", again.Len(), err)
		}
	})
}
