package move

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestMain(m *testing.M) { testbed.RunSeeded(m) }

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
		if err := Validate(Plan{Moves: moves}, sketch.Snapshot()); err == nil || !strings.Contains(err.Error(), want) {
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
		if got := Unfinished(s); fmt.Sprint(got) != fmt.Sprint(want) || (len(obstaclesIn(s)) == 0) != test.resumes {
			t.Errorf("%s: got %v and the obstacles %v, want %v", name, got, obstaclesIn(s), want)
		}
	}
}
