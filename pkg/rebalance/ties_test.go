package rebalance_test

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

func TestTiesGoToTheNeighbourAndThenToTheFirstMaster(t *testing.T) {
	// A master with a star is drained.
	for _, test := range []struct{ name, before, after string }{
		{"the first is the neighbour", "1-5461 5462-10922 10923-16383 *0", "0-5461 5462-10922 10923-16383 -"},
		{"the second is", "5462-10922 1-5461 10923-16383 *0", "5462-10922 0-5461 10923-16383 -"},
		{"slots do not wrap around", "0-5460 5461-10921 10922-16382 *16383", "0-5460 5461-10921 10922-16383 -"},
		{"two neighbours", "0-5460 10923-16383 5461-10921 *10922", "0-5460 10922-16383 5461-10921 -"},
		{"no neighbour", "- - - *0-16383", "0-5461 5462-10922 10923-16383 -"},
		{"the neighbour gives", "5460-10921 10922-16383 0-5459", "5461-10921 10922-16383 0-5460"},
	} {
		t.Run(test.name, func(t *testing.T) {
			owned := strings.Fields(test.before)
			sketch, options := testbed.NewSketch(len(owned), 0), rebalance.Options{UseEmptyMasters: true}
			var drained cluster.NodeID
			for i, text := range owned {
				text, starred := strings.CutPrefix(text, "*")
				if sketch[i].Slots = (cluster.SlotSet{}); text != "-" {
					testbed.Must(t, sketch[i].Slots.UnmarshalText([]byte(text)))
				}
				if starred {
					drained, options.Weights = sketch[i].ID, map[cluster.NodeID]float64{sketch[i].ID: 0}
				}
			}
			expect := func(after testbed.Sketch) {
				t.Helper()
				for i, want := range strings.Fields(test.after) {
					if got := after[i].Slots.String(); got != strings.TrimPrefix(want, "-") {
						t.Errorf("master %d ends with %q, want %s", i+1, got, want)
					}
				}
			}
			_, after := planSlots(t, sketch, options)
			if expect(after); drained != "" {
				plan, err := rebalance.Drain(snapshotOf(sketch), drained)
				testbed.Must(t, err)
				expect(carryOut(t, sketch, plan, options))
			}
		})
	}
}

func TestALoneSlotJoinsANeighbouringRange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		// These numbers of masters divide 16,383 slots evenly.
		count := rapid.SampledFrom([]int{3, 43, 127}).Draw(t, "masters")
		sketch, each := testbed.NewSketch(count+1, 0), (cluster.SlotCount-1)/count
		lone, weight := cluster.Slot(each*rapid.IntRange(0, count).Draw(t, "border")), rapid.Float64Range(0.001, 1000).Draw(t, "weight")
		weights := map[cluster.NodeID]float64{sketch[count].ID: 0}
		sketch[count].Slots = cluster.SlotsOf(lone)
		left := cluster.AllSlots().Minus(sketch[count].Slots)
		for _, master := range rapid.Permutation(sketch[:count]).Draw(t, "order") {
			own := &sketch[slices.IndexFunc(sketch, func(m cluster.Member) bool { return m.ID == master.ID })]
			own.Slots, weights[own.ID] = left.Lowest(each), weight
			left = left.Minus(own.Slots)
		}
		first := slices.IndexFunc(sketch, func(m cluster.Member) bool { return len(m.Slots.Union(sketch[count].Slots).Ranges()) == 1 })
		plan, err := rebalance.Plan(snapshotOf(sketch), rebalance.Options{Weights: weights})
		if err != nil || plan.Len() != 1 || plan.Moves[0].To != sketch[first].ID {
			t.Fatalf("want slot %d to go to %s, got %+v (%v)", lone, sketch[first].ID, plan, err)
		}
	})
}

func TestOnlyTheRatiosOfWeightsCount(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		weights := rapid.SliceOfN(rapid.IntRange(1, 9), 2, 12).Draw(t, "weights")
		sketch, exponent := testbed.NewSketch(len(weights), 0), rapid.IntRange(-300, 300).Draw(t, "exponent")
		whole, scaled := map[cluster.NodeID]float64{}, map[cluster.NodeID]float64{}
		for i, weight := range weights {
			var number float64
			if _, err := fmt.Sscan(fmt.Sprintf("%de%d", 7*weight, exponent), &number); err != nil {
				t.Fatal(err)
			}
			whole[sketch[i].ID], scaled[sketch[i].ID] = float64(weight), number
		}
		want, _ := rebalance.Plan(snapshotOf(sketch), rebalance.Options{Weights: whole})
		if got, err := rebalance.Plan(snapshotOf(sketch), rebalance.Options{Weights: scaled}); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v (%v), want %+v", got, err, want)
		}
	})
}
