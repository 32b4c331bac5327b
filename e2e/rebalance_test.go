package e2e

import (
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestRebalanceFollowsWeightsAndThenRests(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Password: "open sesame"}, Masters: 3, Empty: 1})
	c.Load(20_000, 20)
	want, masters := c.Contents(), slices.Concat(c.Masters, c.Empty)
	rebalance := func(flags ...string) result {
		t.Helper()
		return command(t, append([]string{"rebalance", c.Addr()}, flags...)...).env("REDISCLI_AUTH=open sesame").run().ok().omits("sesame")
	}

	expectUnchanged(t, c, func() {
		rebalance().says("No slot needs to move", c.Empty[0].Addr(), "--use-empty-masters")
		plan := decode[movePlan, ignored](rebalance("--use-empty-masters", "--simulate", "--json")).Plan
		for _, master := range plan.Masters {
			if master.After != 4096 || plan.Slots != 4096 {
				t.Errorf("got the plan %+v", plan)
			}
		}
	})

	writer := c.StartWriter()
	rebalance("--use-empty-masters").says("Moved 4,096 slots")
	expectCounts(t, masters, 4096, 4096, 4096, 4096)

	slightly := []string{"--weight", masters[0].Addr() + "=1.01"}
	rebalance(slightly...).says("No slot needs to move")
	rebalance(append(slightly, "--threshold", "0")...).says("Moved 30 slots")

	weights := []string{"--weight", masters[0].Addr() + "=0", "--weight", masters[1].ID.Short() + "=0.5", "--weight", masters[2].Addr() + "=2.5"}
	rebalance(weights...).says("Moved")
	expectCounts(t, masters, 0, 2048, 10240, 4096)
	rebalance(weights...).says("No slot needs to move")
	want.Expect(t, writer.Verify())
}
