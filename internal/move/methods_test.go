package move

import (
	"context"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// picky is a method that has an obstacle on every route with one of some slots.
type picky struct {
	method.Method
	traits  method.Traits
	refused cluster.SlotSet
	kind    method.ObstacleKind
}

func (p picky) Traits() method.Traits { return p.traits }

func (p picky) Check(_ context.Context, routes []method.Route) (found method.Findings, _ error) {
	for _, r := range routes {
		if !r.Slots.Intersect(p.refused).IsZero() {
			found.Obstacles = append(found.Obstacles, method.Obstacle{Slots: r.Slots, Kind: p.kind, Reason: "it cannot"})
		}
	}
	return found, nil
}

func TestEachRouteGetsTheFirstMethodWithoutAnObstacle(t *testing.T) {
	var notices []string
	mover := &Mover{said: map[string]bool{}, options: Options{Report: func(e Event) { notices = append(notices, e.(Notice).Text) }}}
	r := &run{Job: &Job{mover: mover, ledger: &ledger{}, assigned: []cluster.SlotSet{{}, {}, cluster.AllSlots()}, methods: []method.Method{
		picky{traits: method.Traits{Name: "first", Atomic: true}, refused: cluster.SlotsOf(3, 4), kind: method.Unavailable},
		picky{traits: method.Traits{Name: "second"}, refused: cluster.SlotsOf(4), kind: method.Unsuited},
		picky{traits: method.Traits{Name: "third"}},
	}}}
	expect := func(first, second string) {
		t.Helper()
		if r.assigned[0].String() != first || r.assigned[1].String() != second || r.AtomicSlots.String() != first {
			t.Errorf("got %v with %s atomic, want %s and %s", r.assigned, r.AtomicSlots, first, second)
		}
	}

	choices, _, err := r.choose(t.Context(), []method.Route{{Slots: cluster.SlotsOf(1, 2)}, {Slots: cluster.SlotsOf(3)}, {Slots: cluster.SlotsOf(4)}}, 0)
	testbed.Must(t, err)
	for _, c := range choices {
		r.assign(c)
	}
	expect("1-2", "3")

	if err := r.handOver(t.Context(), route{}, 0, method.Obstacle{Slots: cluster.SlotsOf(2), Kind: method.Failed, Reason: "it failed"}); !method.IsRetryable(err) {
		t.Errorf("a handover ends with %v", err)
	}
	expect("1", "2-3")
	if want := []string{"Using third, not second: it cannot.", "it failed; going on with second"}; !slices.Equal(notices, want) {
		t.Errorf("got the notices %q", notices)
	}
}
