package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestOnlyItsFlagOrATypedYesPromotesAReplicaThatWouldEvict(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	c.Load(20000, 400)
	master, replica := c.Masters[0], c.Replicas[0]
	replica.Must("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	replica.Must("CONFIG", "SET", "maxmemory", "6mb")
	failover := []string{"failover", c.Addr(), replica.Addr()}

	rcm(t, append(failover, "--quiet")...).exits(1).says("would evict keys", "--allow-eviction")
	command(t, failover...).input("yes\n").run().exits(1)
	for _, args := range [][]string{
		failover, append(failover, "--dry-run"), append(failover, "--force"), append(failover, "--allow-data-loss", "--allow-downtime"),
		{"evacuate", c.Addr(), master.Addr()},
		{"restart", c.Addr(), master.Addr(), "--exec", "false"},
	} {
		refusesRisk(t, "small-replica", "--allow-eviction", args...)
	}
	atTerminal(t, append(failover, "--yes")...).wait().exits(1).omits("Type yes")
	atTerminal(t, failover...).expect("risk: ").expect("Type yes to accept this risk").press("y" + keyEnter).wait().exits(1).says("declined")
	expectReplicaOf(t, replica, master)
	wantCount(t, "keys", c.Keys(), 20000)

	type plan struct{ Risks []struct{ Accepted bool } }
	if got := decode[plan, ignored](rcm(t, append(failover, "--allow-eviction", "--dry-run", "--json")...).ok()).Plan; len(got.Risks) != 1 || !got.Risks[0].Accepted {
		t.Errorf("want one accepted risk, got %+v", got)
	}
	atTerminal(t, failover...).expect("Type yes to accept this risk").press("yes" + keyEnter).wait().ok()
	expectReplicaOf(t, master, replica)
}

func TestAPromotionPrefersAFitReplicaAndCopiesUsers(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 2})
	small, fit := c.Replicas[0], c.Replicas[1]
	if fit.Address.Compare(small.Address) < 0 { // so that the order does not favour it
		small, fit = fit, small
	}
	small.Must("CONFIG", "SET", "maxmemory", 1)
	c.Masters[0].Must("ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all")

	rcm(t, "failover", c.Addr(), c.Addr()).ok().says("lacks ACL users")
	expectReplicaOf(t, c.Masters[0], fit)
	expectLogin(t, "app", "secret", true, fit)
}

func TestAnEvacuatedNodeIsNotPromoted(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-node-timeout 1000"}}, Masters: 3, Replicas: 1})
	evacuate := func(server *testbed.Server, flags ...string) result {
		t.Helper()
		return rcm(t, append([]string{"evacuate", c.Addr(), server.Addr()}, flags...)...)
	}
	master, replica := c.Masters[1], c.Replicas[1]
	mark := func() {
		t.Helper()
		evacuate(replica).ok()
		evacuate(master).exits(1).says("has been evacuated", "rcm spread")
	}
	mark()
	rcm(t, "restart", c.Addr(), master.Addr(), "--exec", "false").exits(1).says("has been evacuated")
	rcm(t, "failover", c.Addr(), master.Addr()).exits(1).says("has been evacuated")
	expectReplicaOf(t, replica, master)
	rcm(t, "spread", c.Addr()).ok().says("Cleared 1 mark")
	evacuate(master, "--dry-run").ok()

	mark()
	saved := replica.Field("slave_priority")
	replica.Restart()
	replica.Must("CONFIG", "SET", "slave-priority", saved) // as after a CONFIG REWRITE
	testbed.Settle(t, c.Members()...)
	evacuate(master, "--dry-run").ok()

	mark()
	rcm(t, "failover", c.Addr(), replica.Addr()).ok()
	expectSetting(t, "slave-priority", "100", replica)

	evacuate(c.Replicas[2]).ok()
	c.Masters[2].Kill()
	awaitTrue(t, "the servers have not promoted the marked replica", func() bool { return !c.Replicas[2].Slots().IsZero() })
}

func TestNoNodeLeavesAShardThatNeedsItToTakeWrites(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"min-replicas-to-write 1"}}, Masters: 1, Replicas: 1})
	master, replica := c.Masters[0].Addr(), c.Replicas[0].Addr()
	for _, args := range [][]string{
		{"evacuate", master, master}, {"evacuate", master, replica}, {"del-node", master, replica}, {"restart", master, "--exec", "false"},
	} {
		refusesRisk(t, "too-few-replicas", "--allow-downtime", args...)
	}
	rcm(t, "--cluster", "del-node", master, string(c.Replicas[0].ID), "--cluster-yes").exits(1).says("--allow-downtime")
	expectReplicaOf(t, c.Replicas[0], c.Masters[0])
	rcm(t, "--cluster", "del-node", master, string(c.Replicas[0].ID), "--allow-downtime").ok()
}
