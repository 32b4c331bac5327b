package reshard

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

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
		if err != nil || plan.Len() != count || plan.validate(s) != nil {
			t.Fatalf("got %d slots, %v and %v", plan.Len(), err, plan.validate(s))
		}
		for _, move := range plan.Moves {
			owned := s.Node(move.From).Slots
			share := float64(count*owned.Len()) / float64(available)
			if math.Abs(float64(move.Slots.Len())-share) >= 1 || !move.Slots.Equal(owned.Lowest(move.Slots.Len())) {
				t.Fatalf("a source with %s gives %s, and its share is %.2f", owned, move.Slots, share)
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
		if err != nil || plan.validate(s) != nil || !outcome[target.ID].Equal(target.Slots.Union(slots)) {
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

func TestNoNodeGivesAndTakesInOnePhase(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var moves []Move
		for i, endpoints := range rapid.SliceOf(rapid.Permutation([]cluster.NodeID{"a", "b", "c", "d"})).Draw(t, "moves") {
			moves = append(moves, Move{endpoints[0], endpoints[1], cluster.SlotsOf(cluster.Slot(i))})
		}
		all := phases(moves)
		for _, phase := range all {
			for _, move := range phase {
				if slices.ContainsFunc(phase, func(other Move) bool { return other.From == move.To }) {
					t.Fatalf("%s is on both sides in %v", move.To, phase)
				}
			}
		}
		if got := slices.Concat(all...); len(got) != len(moves) || !slotsOf(got).Equal(slotsOf(moves)) {
			t.Fatalf("%v became %v", moves, all)
		}
	})
}

func TestUnsoundPlansAreRefused(t *testing.T) {
	sketch := testbed.NewSketch(3, 1)
	a, b, c, replica := sketch[0], sketch[1], sketch[2], sketch[3]
	one := cluster.SlotsOf(1)
	for want, moves := range map[string][]Move{
		"to itself":      {{a.ID, a.ID, one}},
		"not the owner":  {{b.ID, a.ID, one}},
		"twice":          {{a.ID, b.ID, one}, {b.ID, c.ID, one}},
		"not a master":   {{a.ID, replica.ID, one}},
		"no single node": {{a.ID, "nobody", one}},
		"empties":        {{a.ID, b.ID, a.Slots}, {c.ID, a.ID, c.Slots.Lowest(1)}},
	} {
		if err := (Plan{Moves: moves}).validate(sketch.Snapshot()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestResumeFindsOnlyWhatOneMoveLeaves(t *testing.T) {
	const a, b, c, replicaOfB = 0, 1, 2, 4
	type markers map[int]int // a node's peer for slot 1, which is a's
	for name, test := range map[string]struct {
		migrating, importing markers
		takenBy              []int
		resumes              bool
	}{
		"open on the target":     {importing: markers{b: a}, resumes: true},
		"open on both":           {migrating: markers{a: b}, importing: markers{b: a}, resumes: true},
		"open on the source":     {migrating: markers{a: b}, resumes: true},
		"closed on the target":   {migrating: markers{a: b}, takenBy: []int{b}, resumes: true},
		"target has failed over": {migrating: markers{a: replicaOfB}, resumes: true},
		"two importers":          {migrating: markers{a: b}, importing: markers{b: a, c: a}},
		"markers disagree":       {migrating: markers{a: b}, importing: markers{c: a}},
		"a third claimant":       {migrating: markers{a: b}, takenBy: []int{c}},
	} {
		sketch := testbed.NewSketch(3, 1)
		views := sketch.Views()
		for node, peer := range test.migrating {
			views[node].Migrating = map[cluster.Slot]cluster.NodeID{1: sketch[peer].ID}
		}
		for node, peer := range test.importing {
			views[node].Importing = map[cluster.Slot]cluster.NodeID{1: sketch[peer].ID}
		}
		for _, node := range test.takenBy {
			views[node].Own().Slots = sketch[node].Slots.Union(cluster.SlotsOf(1))
			views[node].Member(sketch[a].ID).Slots = sketch[a].Slots.Minus(cluster.SlotsOf(1))
		}
		var want []Move
		if test.resumes {
			want = []Move{{sketch[a].ID, sketch[b].ID, cluster.SlotsOf(1)}}
		}
		s := cluster.NewSnapshot(views[0], views[1:]...)
		if got := Resume(s).Unfinished; fmt.Sprint(got) != fmt.Sprint(want) || (len(obstaclesIn(s)) == 0) != test.resumes {
			t.Errorf("%s: got %v and the obstacles %v, want %v", name, got, obstaclesIn(s), want)
		}
	}
}
