package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// No step waits for the one before it: exit 0 must mean that the next can start.
func TestAClustersWholeLifeUnderAWritingClient(t *testing.T) {
	t.Parallel()
	servers := testbed.StartSeveral(t, 8, testbed.Spec{})
	first, second, third, added, addedReplica := servers[0], servers[1], servers[2], servers[6], servers[7]
	step := func(args ...string) {
		t.Helper()
		rcm(t, append(args, "--yes")...).ok()
		expectSound(t, second)
	}

	step(append([]string{"create", "--replicas", "1"}, testbed.Addrs(servers[:6]...)...)...)
	c := testbed.Adopt(t, servers[:6]...)
	c.Spare = servers[6:]
	c.Load(30_000, 50)
	testbed.LoadEveryType(t, c.Client())
	want, writer := c.Contents(), c.StartWriter()

	step("reshard", first.Addr(), "--from", "all", "--to", second.Addr(), "--slots", "1000")
	expectCounts(t, []*testbed.Server{first, second, third}, 4961, 6462, 4961)
	writer.AwaitSteps()

	step("add-node", added.Addr(), first.Addr())
	step("add-node", addedReplica.Addr(), first.Addr(), "--replica")
	step("rebalance", first.Addr(), "--weight", added.Addr()+"=2", "--weight", first.Addr()+"=0.5", "--weight", third.Addr()+"=0.5")
	expectCounts(t, []*testbed.Server{first, second, third, added}, 2048, 4096, 2048, 8192)
	writer.AwaitSteps()

	step("del-node", second.Addr(), first.Addr(), "--drain", "--shutdown")
	expectCounts(t, []*testbed.Server{second, third, added}, 4096, 4096, 8192)
	writer.AwaitSteps()

	want.Expect(t, writer.Verify())
}
