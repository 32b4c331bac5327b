package move

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// picky is a method that has an obstacle in some slots.
type picky struct {
	method.Method
	code    method.Code
	refused cluster.SlotSet
}

func (p picky) Code() method.Code { return p.code }

func (p picky) Check(_ context.Context, routes []method.Route) (found method.Findings, _ error) {
	for _, r := range routes {
		if slots := r.Slots.Intersect(p.refused); !slots.IsZero() {
			found.Obstacles = append(found.Obstacles, method.Obstacle{Slots: slots, Reason: "not " + string(p.code)})
		}
	}
	return found, nil
}

func TestEachSlotGetsTheFirstMethodWithoutAnObstacle(t *testing.T) {
	var notices []string
	mover := &Mover{said: map[string]bool{}, options: Options{Report: func(e Event) { notices = append(notices, e.(Notice).Text) }}}
	r := &run{Job: &Job{mover: mover, ledger: &ledger{}, methods: []method.Method{
		picky{code: method.Atomic, refused: cluster.SlotsOf(3, 4)}, picky{code: method.Copy, refused: cluster.SlotsOf(4)}, picky{code: method.Migrate},
	}}}
	expect := func(want string) {
		t.Helper()
		if got := fmt.Sprint(r.Choices); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}

	choices, _, err := r.choose(t.Context(), []method.Route{{Slots: cluster.SlotsOf(1, 2)}, {Slots: cluster.SlotsOf(3, 4)}}, 0)
	testbed.Must(t, err)
	r.assign(choices...)
	expect("[{1-2 atomic migration } {3 copy and switch not atomic} {4 MIGRATE not atomic; not copy}]")

	if err := r.handOver(t.Context(), route{}, 0, method.Obstacle{Slots: cluster.SlotsOf(2), Failed: true, Reason: "it failed"}); !method.IsRetryable(err) {
		t.Errorf("a handover ends with %v", err)
	}
	expect("[{1 atomic migration } {3 copy and switch not atomic} {4 MIGRATE not atomic; not copy} {2 copy and switch }]")
	if want := []string{"it failed; going on with copy and switch"}; !slices.Equal(notices, want) {
		t.Errorf("got the notices %q", notices)
	}
}
