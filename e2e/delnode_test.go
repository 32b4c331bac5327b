package e2e

import (
	"slices"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func expectForgotten(t *testing.T, id cluster.NodeID, servers ...*testbed.Server) {
	t.Helper()
	for _, server := range servers {
		if server.View().Member(id) != nil {
			t.Fatalf("%s still knows %s", server, id)
		}
	}
}

func TestDelNode(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 3, Empty: 1, Spare: 3})
	c.Load(300, 10)
	empty, orphan, dead, alsoDead := c.Empty[0], c.Spare[0], c.Spare[1], c.Spare[2]
	for replica, master := range map[*testbed.Server]*testbed.Server{orphan: empty, dead: c.Masters[0], alsoDead: c.Masters[1]} {
		rcm(t, "add-node", replica.Addr(), c.Addr(), "--replica", "--master-id", master.Addr()).ok()
	}

	rcm(t, "del-node", c.Addr(), c.Masters[1].ID.Short()).exits(1).says("is not empty", "--drain")
	rcm(t, "del-node", c.Addr(), "zzz").exits(1).says("zzz")
	rcm(t, "del-node", c.Addr(), dead.Addr(), "--dry-run").ok().says("will have no replica")
	atTerminal(t, "del-node", c.Addr(), dead.Addr()).answer("Remove this node?", "n"+keyEnter).wait().exits(1)
	testbed.Must(t, knows(c.Masters[0], dead))

	// The node that leaves can be the one through which rcm enters.
	rcm(t, "del-node", empty.Addr(), string(empty.ID)).ok()
	stayers := append([]*testbed.Server{orphan, dead, alsoDead}, c.Masters...)
	expectBlank(t, empty)
	expectForgotten(t, empty.ID, stayers...)
	expectSettled(t, stayers...)
	expectReplicaOf(t, orphan, c.Masters[2])

	// It can come back at once, though its peers ban its ID for a minute.
	rcm(t, "add-node", empty.Addr(), c.Addr(), "--replica").ok()
	empty.ID = empty.View().Self
	expectSettled(t, append(stayers, empty)...)
	rcm(t, "del-node", c.Addr(), empty.Addr(), "--shutdown").ok().says("shut down")
	expectStopped(t, empty)
	expectForgotten(t, empty.ID, stayers...)

	dead.Kill()
	alsoDead.Kill()
	type removal struct {
		Untold []struct{ Address string }
		Reset  bool
	}
	r := rcm(t, "del-node", c.Addr(), string(dead.ID), "--json").ok().says("could not tell " + alsoDead.Addr())
	if got := decode[ignored, removal](r).Result; got.Reset || len(got.Untold) != 1 || got.Untold[0].Address != alsoDead.Addr() {
		t.Errorf("got %+v, want only %s untold and no reset", got, alsoDead)
	}
	expectForgotten(t, dead.ID, append(c.Masters, orphan)...)
	if keys := c.Keys(); keys != 300 {
		t.Errorf("%d keys are left of 300", keys)
	}
}

func TestDelNodeKeepsTheLastCopy(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 2, Replicas: 1})
	c.Masters[1].Kill()
	rcm(t, "del-node", c.Addr(), c.Replicas[1].Addr()).exits(1).says("last copy", "rcm fix")
	rcm(t, "del-node", c.Addr(), c.Masters[1].Addr()).exits(1).says("cannot be reached", "rcm fix")
	expectReplicaOf(t, c.Replicas[1], c.Masters[1])
	testbed.Must(t, knows(c.Masters[0], c.Masters[1]))
}

func TestDelNodeDrains(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 3, Replicas: 1})
	c.Load(3000, 100)
	want := c.Contents()
	type move struct{ Slots, Keys int64 }

	leaver := c.Masters[2]
	plan := decode[struct{ Drain move }, ignored](rcm(t, "del-node", c.Addr(), leaver.Addr(), "--drain", "--dry-run", "--json").ok()).Plan.Drain
	moved := decode[ignored, struct{ Moved move }](rcm(t, "del-node", leaver.Addr(), leaver.Addr(), "--drain", "--json").ok()).Result.Moved
	if moved != plan || moved.Slots != 5461 || c.Masters[0].Slots().Len() != 8192 {
		t.Fatalf("planned %+v and moved %+v; the first master owns %s", plan, moved, c.Masters[0].Slots())
	}
	stayers := slices.Concat(c.Masters[:2], c.Replicas)
	expectBlank(t, leaver)
	expectForgotten(t, leaver.ID, stayers...)
	expectSettled(t, stayers...)

	// An earlier run has left a slot half moved, and a replica has nothing to drain.
	leaver = c.Masters[1]
	c.Masters[0].Must("CLUSTER", "SETSLOT", 6000, "IMPORTING", string(leaver.ID))
	leaver.Must("CLUSTER", "SETSLOT", 6000, "MIGRATING", string(c.Masters[0].ID))
	rcm(t, "del-node", c.Addr(), leaver.Addr(), "--drain").ok().says("left half done", "Then remove", "Moved 8,192 slots")
	rcm(t, "del-node", c.Addr(), c.Replicas[0].Addr(), "--drain").ok().omits("Move")
	expectSettled(t, c.Masters[0], c.Replicas[1], c.Replicas[2])
	rcm(t, "del-node", c.Addr(), c.Addr(), "--drain").exits(1).says("no other master")
	want.Expect(t, c.Contents())
}

// expectStopped does not wait: rcm has seen the server stop before it exits.
func expectStopped(t *testing.T, server *testbed.Server) {
	t.Helper()
	if server.Running() {
		t.Fatalf("%s is running", server)
	}
}
