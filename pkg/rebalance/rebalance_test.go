package rebalance_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

var seeds = flag.Uint64("seeds", 25, "how many random clusters each property is tried on")

// forSeeds tries a property on the same random cases every time.
func forSeeds(t *testing.T, property func(*testing.T, *rand.Rand)) {
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { property(t, seeded(seed)) })
	}
}

func seeded(seed uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, 0)) } //nolint:gosec // test data

// snapshotOf is cheap for a large sketch, because each node knows only itself.
func snapshotOf(sketch testbed.Sketch) *cluster.Snapshot {
	views := make([]*cluster.View, len(sketch))
	for i, member := range sketch {
		views[i] = &cluster.View{Self: member.ID, Members: []cluster.Member{member}}
	}
	return cluster.NewSnapshot(views[0], views[1:]...)
}

// drawCluster returns masters with uneven slots and weights. Some have no slots,
// and some no weight.
func drawCluster(random *rand.Rand, mostMasters int) (testbed.Sketch, rebalance.Options) {
	sketch := testbed.NewSketch(int(math.Pow(float64(mostMasters+1), random.Float64())), 0)
	ranges := make([][]cluster.SlotRange, len(sketch))
	for first := 0; first < cluster.SlotCount; {
		last := min(first+random.IntN(cluster.SlotCount/len(sketch)), cluster.SlotCount-1)
		owner := random.IntN(len(sketch))
		ranges[owner], first = append(ranges[owner], cluster.SlotRange{First: cluster.Slot(first), Last: cluster.Slot(last)}), last+1
	}
	options := rebalance.Options{UseEmptyMasters: true, Weights: map[cluster.NodeID]float64{}}
	weighted := random.IntN(2) == 0
	for i := range sketch {
		sketch[i].Slots, options.Weights[sketch[i].ID] = cluster.SlotsIn(ranges[i]...), 1
		if weighted && i > 0 {
			options.Weights[sketch[i].ID] = []float64{0, 0.5, 1, 1, 2, 3.3}[random.IntN(6)]
		}
	}
	return sketch, options
}

// carryOut checks what every plan must keep to, and returns the cluster after it.
func carryOut(t *testing.T, sketch testbed.Sketch, plan reshard.Plan, options rebalance.Options) testbed.Sketch {
	t.Helper()
	s := snapshotOf(sketch)
	given := map[cluster.NodeID]int{}
	var moved [cluster.SlotCount]bool
	for _, move := range plan.Moves {
		from := s.Node(move.From)
		if move.From == move.To || move.Slots.IsZero() || !move.Slots.Minus(from.Slots).IsZero() {
			t.Fatalf("%s owns %s, and cannot make the move %+v", from, from.Slots, move)
		}
		for slot := range move.Slots.All() {
			if moved[slot] {
				t.Fatalf("slot %d moves twice", slot)
			}
			moved[slot] = true
		}
		weight, weighted := options.Weights[move.From]
		given[move.From] += move.Slots.Len()
		if (!weighted || weight > 0) && (given[move.From] == from.Slots.Len() || !move.Slots.Intersect(options.Avoid).IsZero()) {
			t.Fatalf("%s gives its last slot, or one that is to be avoided", from)
		}
	}
	if options.MaxSlots > 0 && plan.Len() > options.MaxSlots {
		t.Fatalf("%d slots move, over the limit of %d", plan.Len(), options.MaxSlots)
	}
	after, outcome := slices.Clone(sketch), plan.Outcome(s)
	for i := range after {
		after[i].Slots = outcome[after[i].ID]
	}
	return after
}

func planSlots(t *testing.T, sketch testbed.Sketch, options rebalance.Options) (reshard.Plan, testbed.Sketch) {
	t.Helper()
	plan, err := rebalance.Plan(snapshotOf(sketch), options)
	if err != nil {
		t.Fatal(err)
	}
	return plan, carryOut(t, sketch, plan, options)
}

func totalWeight(options rebalance.Options) (total float64) {
	for _, weight := range options.Weights {
		total += weight
	}
	return total
}

func TestPlanMovesTheFewestSlotsAndThenNone(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 1000)
		plan, after := planSlots(t, sketch, options)
		// Whatever the rounding, slots above a ceiling must go and those below a floor must come.
		mustGo, mustCome, weights := 0, 0, totalWeight(options)
		for i, master := range sketch {
			exact := cluster.SlotCount * options.Weights[master.ID] / weights
			floor, ceiling := int(exact+1e-6), int(math.Ceil(exact-1e-6))
			if got := after[i].Slots.Len(); got < floor || got > ceiling {
				t.Fatalf("master %d ends with %d slots, want %.2f", i, got, exact)
			}
			mustGo, mustCome = mustGo+max(master.Slots.Len()-ceiling, 0), mustCome+max(floor-master.Slots.Len(), 0)
		}
		if plan.Len() != max(mustGo, mustCome) {
			t.Fatalf("%d slots move, and %d would do", plan.Len(), max(mustGo, mustCome))
		}
		if again, _ := planSlots(t, after, options); again.Len() > 0 {
			t.Fatalf("a second plan moves %d slots", again.Len())
		}
	})
}

func TestBoundedPlansAddUpToTheWholeOne(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 20)
		whole, _ := planSlots(t, sketch, options)
		options.MaxSlots = 500 + random.IntN(5000)
		for left := whole.Len(); ; {
			var part reshard.Plan
			if part, sketch = planSlots(t, sketch, options); part.Len() != min(left, options.MaxSlots) {
				t.Fatalf("%d slots move when %d are left to", part.Len(), left)
			}
			if left -= part.Len(); part.Len() == 0 {
				return
			}
		}
	})
}

func TestPlanHeedsTheThresholdAndKeepsRangesWhole(t *testing.T) {
	even := testbed.NewSketch(4, 0)
	sketch := slices.Clone(even)
	border := sketch[2].Slots.Lowest(80) // 1.95% of a share
	sketch[1].Slots, sketch[2].Slots = sketch[1].Slots.Union(border), sketch[2].Slots.Minus(border)
	if plan, _ := planSlots(t, sketch, rebalance.Options{Threshold: 2}); plan.Len() > 0 {
		t.Errorf("within the threshold, got %+v", plan)
	}
	if plan, after := planSlots(t, sketch, rebalance.Options{Threshold: 1.9}); !after[2].Slots.Equal(even[2].Slots) {
		t.Errorf("want the border moved back, got %+v", plan)
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	sketch := testbed.NewSketch(2, 1)
	type weights = map[cluster.NodeID]float64
	for name, options := range map[string]rebalance.Options{
		"a negative weight":    {Weights: weights{sketch[0].ID: -1}},
		"no number":            {Weights: weights{sketch[0].ID: math.NaN()}},
		"no weight at all":     {Weights: weights{sketch[0].ID: 0, sketch[1].ID: 0}},
		"a replica's weight":   {Weights: weights{sketch[2].ID: 1}},
		"an unknown node":      {Weights: weights{"nobody": 1}},
		"a negative threshold": {Threshold: -1},
	} {
		_, bySlots := rebalance.Plan(sketch.Snapshot(), options)
		_, byLoad := rebalance.PlanLoad(sketch.Snapshot(), rebalance.Load{}, options)
		if bySlots == nil || byLoad == nil {
			t.Errorf("%s: got %v and %v", name, bySlots, byLoad)
		}
	}
}

func BenchmarkPlan1000Masters(b *testing.B) {
	sketch := testbed.NewSketch(1000, 0).Scattered()
	options := rebalance.Options{Threshold: 2, Weights: map[cluster.NodeID]float64{}}
	for i, master := range sketch {
		options.Weights[master.ID] = float64(i % 4)
	}
	s := sketch.Snapshot()
	b.Run("slots", func(b *testing.B) {
		b.ReportAllocs()
		for b.Loop() {
			_, err := rebalance.Plan(s, options)
			testbed.Must(b, err)
		}
	})
	for name, size := range shapes() {
		load := loadOf(size, seeded(1))
		b.Run("load/"+name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				_, err := rebalance.PlanLoad(s, load, options)
				testbed.Must(b, err)
			}
		})
	}
}

func TestHeavySlotsChangeNoCountAndStayIfOthersCanGo(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 20)
		_, plain := planSlots(t, sketch, options)
		for range random.IntN(20) {
			first := random.IntN(cluster.SlotCount)
			options.Heavy = options.Heavy.Union(cluster.SlotsIn(cluster.SlotRange{First: cluster.Slot(first), Last: cluster.Slot(min(first+random.IntN(900), cluster.SlotCount-1))}))
		}
		_, after := planSlots(t, sketch, options)
		for i, master := range sketch {
			gaveHeavy, keptLight := master.Slots.Minus(after[i].Slots).Intersect(options.Heavy), master.Slots.Intersect(after[i].Slots).Minus(options.Heavy)
			if after[i].Slots.Len() != plain[i].Slots.Len() || !gaveHeavy.IsZero() && !keptLight.IsZero() {
				t.Fatalf("master %d has %d slots for %d, gave the heavy %s and kept %s", i, after[i].Slots.Len(), plain[i].Slots.Len(), gaveHeavy, keptLight)
			}
		}
	})
}

func TestAnExcludedMasterKeepsItsSlots(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 20)
		if last := len(sketch) - 1; last > 0 {
			options.Exclude = []cluster.NodeID{sketch[last].ID}
			if _, after := planSlots(t, sketch, options); !after[last].Slots.Equal(sketch[last].Slots) {
				t.Fatalf("it had %s, and has %s", sketch[last].Slots, after[last].Slots)
			}
		}
	})
}
