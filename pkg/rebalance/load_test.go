package rebalance_test

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// shape gives a slot's size.
type shape func(slot int, random *rand.Rand) float64

func shapes() map[string]shape {
	oneIn := func(n int, size float64, random *rand.Rand) float64 {
		if random.IntN(n) > 0 {
			return 0
		}
		return size * (1 + random.Float64())
	}
	return map[string]shape{
		"even":      func(_ int, r *rand.Rand) float64 { return 1000 + 100*r.Float64() },
		"sloping":   func(slot int, r *rand.Rand) float64 { return float64(slot) * r.Float64() },
		"long tail": func(_ int, r *rand.Rand) float64 { return 1000 / math.Pow(1-r.Float64(), 0.9) },
		"tenants":   func(_ int, r *rand.Rand) float64 { return 10 + oneIn(1000, 20000, r) },
		"few slots": func(_ int, r *rand.Rand) float64 { return oneIn(1000, 20000, r) },
	}
}

func loadOf(size shape, random *rand.Rand) rebalance.Load {
	sizes := map[cluster.Slot]int64{}
	for slot := range cluster.AllSlots().All() {
		if size := int64(size(int(slot), random)); size > 0 {
			sizes[slot] = size
		}
	}
	return rebalance.Load{Sizes: sizes, Bytes: sizes}
}

func drawLoad(random *rand.Rand, names ...string) rebalance.Load {
	if names == nil {
		names = slices.Sorted(maps.Keys(shapes()))
	}
	return loadOf(shapes()[names[random.IntN(len(names))]], random)
}

func planLoad(t *testing.T, sketch testbed.Sketch, load rebalance.Load, options rebalance.Options) (rebalance.LoadPlan, testbed.Sketch) {
	t.Helper()
	plan, err := rebalance.PlanLoad(snapshotOf(sketch), load, options)
	if err != nil {
		t.Fatal(err)
	}
	return plan, carryOut(t, sketch, plan.Plan, options)
}

func sum(sizes map[cluster.Slot]int64, slots cluster.SlotSet) (total float64) {
	for slot := range slots.All() {
		total += float64(sizes[slot])
	}
	return total
}

// furthest returns the largest distance of a master from its goal, in percent.
func furthest(sketch testbed.Sketch, load rebalance.Load, options rebalance.Options) (percent float64) {
	perWeight := sum(load.Sizes, cluster.AllSlots()) / totalWeight(options)
	for _, master := range sketch {
		if goal := perWeight * options.Weights[master.ID]; goal > 0 {
			percent = max(percent, 100*math.Abs(sum(load.Sizes, master.Slots)/goal-1))
		}
	}
	return percent
}

func TestPlanLoadMovesNearlyTheLeastThatReachesTheThreshold(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 12)
		options.Threshold = []float64{2, 5, 20}[random.IntN(3)]
		load := drawLoad(random, "even", "sloping")
		plan, after := planLoad(t, sketch, load, options)
		if got := furthest(after, load, options); got > options.Threshold || plan.Heavy != nil || plan.Full != nil {
			t.Fatalf("a master ends %.2f%% from its goal; heavy: %v, full: %v", got, plan.Heavy, plan.Full)
		}

		var mustGo, mustCome, moved float64
		total := sum(load.Sizes, cluster.AllSlots())
		for _, master := range sketch {
			has, goal := sum(load.Sizes, master.Slots), total*options.Weights[master.ID]/totalWeight(options)
			mustGo += max(has-goal*(1+options.Threshold/100), 0)
			mustCome += max(goal*(1-options.Threshold/100)-has, 0)
		}
		for _, move := range plan.Moves {
			moved += sum(load.Sizes, move.Slots)
		}
		if least := max(mustGo, mustCome); moved > least+total*0.015 || least == 0 && moved > 0 {
			t.Fatalf("%.2f%% of the load moves, and %.2f%% would do", 100*moved/total, 100*least/total)
		}
	})
}

func TestPlanLoadReachesTheGoalOrNamesTheSlotsInTheWay(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 12)
		options.Threshold = 2
		load := drawLoad(random)
		plan, after := planLoad(t, sketch, load, options)
		if got := furthest(after, load, options); got > 5 && plan.Heavy == nil {
			t.Fatalf("a master ends %.2f%% from its goal, and no slot is named: %+v", got, plan.Masters)
		}
		for i, master := range after {
			if options.Weights[master.ID] == 0 && !master.Slots.IsZero() || float64(plan.Masters[i].After) != sum(load.Sizes, master.Slots) {
				t.Fatalf("master %d ends with %d slots, and is said to stand at %+v", i, master.Slots.Len(), plan.Masters[i])
			}
		}
		if again, _ := planLoad(t, after, load, options); again.Len() > 0 {
			t.Fatalf("a second plan moves %d slots: %+v", again.Len(), again.Masters)
		}
	})
}

func TestNoiseBringsOnNoSecondPlan(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 12)
		options.Threshold = []float64{0, 2, 10}[random.IntN(3)]
		load := drawLoad(random, "even", "sloping")
		load.Noise = 1
		_, after := planLoad(t, sketch, load, options)
		load.Sizes = maps.Clone(load.Sizes)
		for slot := range cluster.AllSlots().All() {
			load.Sizes[slot] = int64(math.Round(float64(load.Sizes[slot]) * (0.97 + 0.06*random.Float64())))
		}
		if again, _ := planLoad(t, after, load, options); again.Len() > 0 {
			t.Fatalf("a second plan moves %d slots: %+v", again.Len(), again.Masters)
		}
	})
}

func TestPlanLoadKeepsToRoomAndAvoidedSlots(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 12)
		options.Threshold, options.Avoid = 2, cluster.SlotsIn(cluster.SlotRange{First: 3000, Last: 3999})
		load := drawLoad(random)
		load.Room = map[cluster.NodeID]int64{}
		for _, master := range sketch[1:] { // the first can take what is drained
			load.Room[master.ID] = int64(sum(load.Bytes, cluster.AllSlots()) * random.Float64() / 5)
		}
		_, after := planLoad(t, sketch, load, options)
		for i, master := range sketch {
			if room, limited := load.Room[master.ID]; limited && sum(load.Bytes, after[i].Slots.Minus(master.Slots)) > float64(room) {
				t.Fatalf("master %d takes in more than its %d bytes", i, room)
			}
		}
	})
}

func TestBoundedPlansByLoadConverge(t *testing.T) {
	forSeeds(t, func(t *testing.T, random *rand.Rand) {
		sketch, options := drawCluster(random, 6)
		options.Threshold = 2
		load := drawLoad(random)
		whole, _ := planLoad(t, sketch, load, options)
		options.MaxSlots = 1 + whole.Len()/(2+random.IntN(6))
		for run := 0; ; run++ {
			var part rebalance.LoadPlan
			if part, sketch = planLoad(t, sketch, load, options); part.Len() == 0 {
				if got := furthest(sketch, load, options); got > 5 && part.Heavy == nil && part.Deferred == 0 {
					t.Fatalf("the runs end %.2f%% from the goal", got)
				}
				return
			}
			if run == 100 {
				t.Fatalf("still moving: %+v", part)
			}
		}
	})
}

func TestHalfOfATradeIsNeverUndone(t *testing.T) {
	// Without the rule, each of these goes round in circles.
	for _, seed := range []uint64{0, 2, 7} {
		random := seeded(seed)
		sketch, options := drawCluster(random, 8)
		for id, weight := range options.Weights {
			options.Weights[id] = cmp.Or(weight, 1)
		}
		options.Threshold, options.MaxSlots = 2, 1
		load := drawLoad(random, "few slots")
		for run := 0; ; run++ {
			var part rebalance.LoadPlan
			if part, sketch = planLoad(t, sketch, load, options); part.Len() == 0 {
				break
			}
			if run == 60 {
				t.Fatalf("seed %d is still moving: %+v", seed, part)
			}
		}
	}
}

func TestPlanLoad(t *testing.T) {
	type sizes = map[cluster.Slot]int64
	sketch := testbed.NewSketch(3, 0) // 0-5460, 5461-10921 and 10922-16383
	// spread adds a size of 1 to each slot of a range.
	spread := func(to sizes, first, count int) sizes {
		for slot := range count {
			to[cluster.Slot(first+slot)]++
		}
		return to
	}
	for name, test := range map[string]struct {
		load      rebalance.Load
		want      []float64 // within 2%
		mostMoved float64   // in bytes
		heavy     []cluster.Slot
		full      []cluster.NodeID
	}{
		"nothing": {want: []float64{0, 0, 0}},
		"a heavy slot stays, and the rest is even": {
			load: rebalance.Load{Sizes: spread(sizes{5000: 6000}, 0, 4000)},
			want: []float64{6000, 2000, 2000}, heavy: []cluster.Slot{5000},
		},
		"two heavy slots part": {
			load: rebalance.Load{Sizes: spread(sizes{1: 5000, 2: 4000}, 6000, 1000)},
			want: []float64{5000, 1000, 4000}, heavy: []cluster.Slot{1, 2},
		},
		"a large slot is traded for small ones": {
			load: rebalance.Load{Sizes: spread(spread(sizes{1: 2000, 2: 2000}, 6000, 2500), 11000, 2500)},
			want: []float64{3000, 3000, 3000},
		},
		"a few keys beside a heavy slot are not worth a run": {
			load: rebalance.Load{Sizes: spread(spread(sizes{1: 6000, 2: 1}, 6000, 2000), 11000, 2000), Bytes: sizes{2: 1}},
			want: []float64{6001, 2000, 2000}, heavy: []cluster.Slot{1},
		},
		"the others share what a full master cannot take": {
			load: rebalance.Load{Sizes: spread(sizes{}, 0, 5000), Bytes: spread(sizes{}, 0, 5000), Room: map[cluster.NodeID]int64{sketch[2].ID: 400}},
			want: []float64{2300, 2300, 400}, mostMoved: 2700, full: []cluster.NodeID{sketch[2].ID},
		},
		"load moves with the fewest bytes": {
			load: rebalance.Load{Sizes: spread(sizes{}, 0, 3000), Bytes: spread(sizes{0: 1e6, 500: 1e6, 1500: 1e6}, 0, 3000)},
			want: []float64{1000, 1000, 1000}, mostMoved: 2000,
		},
	} {
		t.Run(name, func(t *testing.T) {
			plan, after := planLoad(t, sketch, test.load, rebalance.Options{Threshold: 2})
			var moved float64
			for i, want := range test.want {
				if got := sum(test.load.Sizes, after[i].Slots); math.Abs(got-want) > want*0.02 {
					t.Errorf("master %d ends with %v, want %v", i, got, want)
				}
				moved += sum(test.load.Bytes, after[i].Slots.Minus(sketch[i].Slots))
			}
			if moved > test.mostMoved || !slices.Equal(plan.Heavy, test.heavy) || !slices.Equal(plan.Full, test.full) {
				t.Errorf("%v bytes move; heavy: %v, full: %v", moved, plan.Heavy, plan.Full)
			}
		})
	}
}

func TestSparseKeysLeaveInWholeRanges(t *testing.T) {
	sketch := testbed.NewSketch(2, 0)
	load := loadOf(func(slot int, _ *rand.Rand) float64 { return float64(slot % 2) }, nil)
	plan, _ := planLoad(t, sketch, load, rebalance.Options{Threshold: 2, Weights: map[cluster.NodeID]float64{sketch[0].ID: 3}})
	if len(plan.Moves) != 1 || len(plan.Moves[0].Slots.Ranges()) != 1 {
		t.Errorf("want one range, got %+v", plan.Moves)
	}
}

func TestADrainThatDoesNotFitIsRefused(t *testing.T) {
	sketch := testbed.NewSketch(2, 0)
	load := rebalance.Load{Bytes: map[cluster.Slot]int64{0: 10}, Room: map[cluster.NodeID]int64{sketch[1].ID: 9}}
	_, err := rebalance.PlanLoad(sketch.Snapshot(), load, rebalance.Options{Weights: map[cluster.NodeID]float64{sketch[0].ID: 0}})
	if !errors.Is(err, reshard.ErrNoRoom) {
		t.Errorf("got %v", err)
	}
}
