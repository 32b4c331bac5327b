package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type deletionPlan struct {
	Keys, Bytes int64
	Examples    []struct{ Key any }
}

type deletionResult struct {
	Deleted  int64
	Complete bool
}

func deleting(t *testing.T, c *testbed.Cluster, args ...string) *process {
	t.Helper()
	return command(t, append([]string{"keys", c.Addr(), "--delete", "--match", "tmp:*"}, args...)...)
}

// expectOnly checks, without waiting, that the replicas of the servers that run have followed too.
func expectOnly(t *testing.T, c *testbed.Cluster, want testbed.Contents) {
	t.Helper()
	for _, server := range list.Filter(c.Members(), (*testbed.Server).Running) {
		if left := server.Client.Keys(t.Context(), "tmp:*").Val(); len(left) > 0 {
			t.Fatalf("%s still has %d keys, such as %q", server, len(left), left[0])
		}
	}
	want.Expect(t, c.Contents())
}

func TestDeleteRemovesOnlyWhatMatches(t *testing.T) {
	t.Parallel()
	layout, hasDatabases := testbed.Layout{Masters: 2, Replicas: 1}, compat.ClusterDatabases.In(testbed.Version(t))
	if hasDatabases {
		layout.Config = []string{"cluster-databases 4"}
	}
	c := testbed.NewCluster(t, layout)
	on := func(key string) *testbed.Server { return c.Owner(cluster.KeySlot(key)) }
	c.Load(500, 10)
	on("old:keep").Must("SET", "old:keep", 1)
	want := c.Contents()
	c.LoadNamed("tmp:", 2000, 100)
	on("tmp:\x00\xff\n").Must("SET", "tmp:\x00\xff\n", 1)
	on("old:\xfe").Must("SET", "old:\xfe", 1)
	pushMillion(on("tmp:big"), "tmp:big")
	before, choice := c.Keys(), []string{"--match", "old:*", "--exclude", "*keep"}

	rcm(t, "keys", c.Addr(), "--delete", "--yes").exits(2).says("--delete needs --match")
	deleting(t, c, "--by-prefix").run().exits(2)
	deleting(t, c, "--rate", "1MB").run().exits(2).says("keys a second")
	deleting(t, c).run().exits(1).says("2,002 keys", "and 1,992 more", "--yes")
	deleting(t, c, append(loginWithout(t, c, "unlink"), "--dry-run")...).run().exits(1).says("NOPERM")
	plan := decode[deletionPlan, ignored](deleting(t, c, append(choice, "--dry-run", "--json")...).run().ok()).Plan
	if plan.Keys != 2003 || plan.Bytes < 3_000_000 || len(plan.Examples) != 10 {
		t.Errorf("got %+v", plan)
	}
	wantCount(t, "keys", c.Keys(), before)

	if hasDatabases {
		for _, db := range []int{2, 3} {
			on("tmp:1").Must("COPY", "tmp:1", "tmp:1", "DB", db)
		}
		rcm(t, append([]string{"keys", c.Addr(), "--match", "tmp:1"}, loginWithout(t, c, "info")...)...).ok().says("db2\ttmp:1", "db3\ttmp:1")
		deleting(t, c, "--db", "2", "--yes").run().ok().says("in database 2", "Deleted 1 key ")
	}
	deleting(t, c, "--type", "list").input("yes\n").run().ok().says("of type list", "Deleted 1 key ")
	others := c.Masters[1].Must("DBSIZE")
	done := decode[ignored, deletionResult](deleting(t, c, "--node", c.Replicas[0].Addr(), "--yes", "--json").run().ok()).Result
	if done.Deleted < 900 || c.Masters[1].Must("DBSIZE") != others {
		t.Errorf("got %+v, and the other shard went from %s keys to %s", done, others, c.Masters[1].Must("DBSIZE"))
	}
	for _, master := range c.Masters { // deleting is how a full server is mended
		master.Must("CONFIG", "SET", "maxmemory", 1)
	}
	rest := decode[ignored, deletionResult](deleting(t, c, append(choice, "--yes", "--json")...).run().ok()).Result
	wantCount(t, "deleted", done.Deleted+rest.Deleted, int64(2002+list.OneIf(hasDatabases)))
	expectOnly(t, c, want)
	deleting(t, c).run().ok().says("There is no key that matches")
	if stats := on("tmp:big").Must("INFO", "commandstats"); strings.Contains(stats, "cmdstat_del:") {
		t.Error("DEL was sent, which stalls a server on a big key")
	}
}

func TestDeleteOutlastsAChangeOfTheCluster(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-node-timeout 2000"}}, Masters: 3, Replicas: 1})
	c.Load(500, 10)
	want := c.Contents()
	during := func(master *testbed.Server, change func(*running)) result {
		t.Helper()
		c.LoadNamed("tmp:", 3000, 10)
		g := newGate(t, master, "UNLINK", 300)
		p := deleting(t, c, g.flag, "--yes", "--json", "--connect-timeout", "1m").background()
		g.await(t, p.process)
		change(p)
		g.open()
		return p.wait()
	}
	move := func(slots string, to *testbed.Server, flags ...string) func(*running) {
		return func(*running) {
			rcm(t, append([]string{"reshard", c.Addr(), "--to", to.Addr(), "--slot-range", slots, "--yes"}, flags...)...).ok()
		}
	}
	for _, change := range []func(*running){move("0-999", c.Masters[1]), move("1000-1499", c.Masters[2], "--migrate")} {
		wantCount(t, "deleted", decode[ignored, deletionResult](during(c.Masters[0], change).ok().says("slots again")).Result.Deleted, 3000)
		expectOnly(t, c, want)
	}

	stopped := decode[ignored, deletionResult](during(c.Masters[0], func(p *running) {
		p.signal(os.Interrupt)
		p.awaitWords("Stopping at the next safe point")
	}).exits(130).says("interrupted after deleting")).Result
	if left := c.Keys() - int64(len(want)); stopped.Complete || left == 0 || stopped.Deleted+left != 3000 {
		t.Errorf("got %+v, with %d keys left", stopped, left)
	}

	during(c.Masters[1], func(*running) { rcm(t, "failover", c.Addr(), c.Replicas[1].Addr(), "--yes").ok() }).ok()
	expectOnly(t, c, want)
	during(c.Masters[2], func(*running) { c.Masters[2].Kill() }).ok()
	testbed.Settle(t, c.Owners()...)
	expectOnly(t, c, want)
}

func TestDeleteWaitsForReplicas(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 1, Replicas: 1})
	replica := c.Replicas[0]
	c.LoadNamed("tmp:", 12_000, 1)
	awaitTrue(t, "the replica lacks keys", func() bool { return replica.Must("DBSIZE") == "12000" })
	replica.Must("CLIENT", "PAUSE", 600_000, "WRITE")
	p := deleting(t, c, "--yes").background()
	p.awaitWords("to catch up")
	if left := c.Keys(); left < 6000 {
		t.Errorf("only %d keys are left, so the replica is far behind", left)
	}
	replica.Must("CLIENT", "UNPAUSE")
	p.wait().ok()
	expectOnly(t, c, testbed.Contents{})

	c.LoadNamed("tmp:", 10, 1)
	cutLink(replica)
	deleting(t, c, "--yes").run().exits(1).says("bring deleted keys back", "--allow-data-loss")
	wantCount(t, "keys", c.Keys(), 10)
	deleting(t, c, "--yes", "--allow-data-loss").run().ok().says("Deleted 10 keys")
}
