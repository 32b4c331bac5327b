package e2e

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// Guarantee: the data outlasts a failover of every shard and a restart from every AOF.
// No step waits for the one before it: exit 0 must mean that the next can start.
func TestAClustersWholeLifeUnderAWritingClient(t *testing.T) {
	t.Parallel()
	for _, seed := range chooseSeeds(t, 16, func(seed int) bool { return seed < 3 }) {
		t.Run(fmt.Sprint(seed, " ", drawSetup(seed)), func(t *testing.T) {
			t.Parallel()
			liveALife(t, seed)
		})
	}
}

func liveALife(t *testing.T, seed int) {
	// An election needs four node timeouts before it can be repeated.
	site := drawSetup(seed).prepare(t, testbed.Spec{Config: []string{"cluster-node-timeout 4000", "cluster-replica-no-failover yes"}})
	servers := site.start(8, 0, 1, 2) // as in an upgrade, the masters are the last
	first, second, third, added, addedReplica := servers[0], servers[1], servers[2], servers[6], servers[7]
	step := func(args ...string) {
		t.Helper()
		site.command(append(args, "--yes")...).run().ok()
		expectSound(t, second, site.login...)
	}

	step(append([]string{"create", "--replicas", "1"}, testbed.Addrs(servers[:6]...)...)...)
	c := testbed.Adopt(t, servers[:6]...)
	c.Spare = servers[6:]
	awaitWritable(t, c)
	c.Load(30_000, 50)
	testbed.LoadEveryType(t, c.Client())
	want, writer := c.Contents(), c.StartWriter()

	step("reshard", first.Addr(), "--from", "all", "--to", second.Addr(), "--slots", "1000")
	expectCounts(t, []*testbed.Server{first, second, third}, 4961, 6462, 4961)
	writer.AwaitSteps()

	step("add-node", added.Addr(), first.Addr())
	step("add-node", addedReplica.Addr(), first.Addr(), "--replica")
	step("rebalance", first.Addr(), "--weight", added.Addr()+"=1", "--weight", first.Addr()+"=0.5", "--weight", second.Addr()+"=1.5")
	expectCounts(t, []*testbed.Server{first, second, third, added}, 2048, 6144, 4096, 4096)
	writer.AwaitSteps()

	step("del-node", second.Addr(), first.Addr(), "--drain", "--shutdown")
	expectCounts(t, []*testbed.Server{second, third, added}, 6144, 5120, 5120)
	writer.AwaitSteps()

	want.Expect(t, writer.Verify())
	site.expectDurable(c, seed)
}
