package apply_test

import (
	"errors"
	"testing"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/apply"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func TestRunCreatesGrowsAndShrinks(t *testing.T) {
	servers := testbed.StartSeveral(t, 3, testbed.Spec{Password: "sesame", Config: []string{"cluster-node-timeout 3000"}})
	addresses := list.Map(servers, func(s *testbed.Server) cluster.Address { return s.Address })
	run := func(o apply.Options) (apply.Result, error) {
		return apply.Run(t.Context(), cluster.Options{Password: "sesame"}, o)
	}
	expect := func(o apply.Options, changed bool, slots, removed int) {
		t.Helper()
		got, err := run(o)
		if err != nil || got.Changed != changed || got.Slots != slots || len(got.Removed) != removed || !o.DryRun && len(got.Snapshot.Nodes) != len(o.Servers) {
			t.Fatalf("got %+v, %v", got, err)
		}
	}
	expect(apply.Options{Servers: addresses[:2]}, true, 0, 0)
	c := testbed.Adopt(t, servers...)
	c.Load(1000, 10)
	want := c.Contents()

	grow := apply.Options{Servers: addresses, Weights: map[cluster.Address]float64{addresses[2]: 2}, DryRun: true}
	expect(grow, true, 8192, 0)
	grow.DryRun = false
	expect(grow, true, 8192, 0)
	expect(grow, false, 0, 0)
	if _, err := run(apply.Options{Servers: addresses[:2]}); !errors.Is(err, apply.ErrUnlisted) {
		t.Fatalf("got %v, want ErrUnlisted", err)
	}
	expect(apply.Options{Servers: addresses[:2], Prune: true}, true, 8192, 1)
	want.Expect(t, c.Contents())
}
