package password_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rcm-cli/rcm/internal/nodes/password"
	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestNoPlanLocksAnyoneOut(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rarely := func(label string) bool { return rapid.IntRange(0, 11).Draw(t, label) == 7 }
		var states []password.State
		for _, node := range testbed.NewSketch(rapid.IntRange(1, 2).Draw(t, "masters"), 1).Snapshot().Nodes {
			states = append(states, password.State{
				Node: node, Missing: rarely("missing"), Off: rarely("off"), NoPass: rarely("nopass"), HasNew: !rarely("lacks"), HasLater: rarely("later"),
				Others: rapid.IntRange(0, 2).Draw(t, "others"), MasterAuth: rapid.SampledFrom([]password.Use{password.HoldsNew, password.Unrelated, password.HoldsOld, password.Unset}).Draw(t, "masterauth"),
			})
		}
		some := func(holds func(password.State) bool) bool { return slices.ContainsFunc(states, holds) }
		unfit, named := some(func(s password.State) bool { return s.Missing || s.Off || s.NoPass }), rapid.Bool().Draw(t, "named")

		add, err := password.PlanAdd(password.Login{}, states)
		if (err != nil) != unfit || err == nil && some(func(s password.State) bool {
			return s.HasNew == slices.Contains(add.Lacking, s.Node) || s.MasterAuth == password.Unrelated && slices.Contains(add.Switching, s.Node)
		}) {
			t.Fatalf("add: got %+v, %v", add, err)
		}
		early := some(func(s password.State) bool {
			return !s.HasNew || s.MasterAuth == password.HoldsOld || s.HasLater && !named
		})
		if retire, err := password.PlanRetire(password.Login{}, named, states); (err != nil) != (unfit || early) ||
			err == nil && (retire.Risks != nil) != some(func(s password.State) bool { return s.HasLater }) {
			t.Fatalf("retire: got %+v, %v", retire, err)
		}
	})
}
