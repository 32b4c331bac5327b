package e2e

import (
	"fmt"
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// A short node timeout shortens the servers' own delay before they serve.
var quickToServe = testbed.Spec{Config: []string{"cluster-node-timeout 3000"}}

var threeHosts = []string{"127.0.0.2", "127.0.0.3", "127.0.0.4"}

func TestAddNode(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 3, Spare: 4, Hosts: threeHosts})
	c.Load(300, 10)
	first, second, master, doomed := c.Spare[0], c.Spare[1], c.Spare[2], c.Spare[3]

	rcm(t, "add-node", first.Addr(), c.Addr(), "--master-id", string(c.Masters[0].ID)).exits(2).says("--replica")
	rcm(t, "add-node", first.Addr(), c.Addr(), "--replica", "--master-id", "zzz").exits(1).says("zzz")
	rcm(t, "add-node", first.Addr(), first.Addr()).exits(1).says("itself")
	rcm(t, "add-node", c.Addr(), first.Addr()).exits(1).says("is not empty", "swapped", "rcm add-node "+first.Addr()+" "+c.Addr()).omits("FLUSHALL")
	rcm(t, "--cluster", "add-node", c.Addr(), first.Addr()).exits(1).says("[ERR] Node "+c.Addr()+" is not empty.", "swapped")
	rcm(t, "add-node", testbed.NewCluster(t, testbed.Layout{Masters: 1}).Addr(), c.Addr()).exits(1).says("another cluster").omits("FLUSHALL")
	rcm(t, "add-node", c.Masters[1].Addr(), c.Addr(), "--replica").exits(1).says("already")
	type addition struct{ Master struct{ Address string } }
	plan := decode[addition, ignored](rcm(t, "add-node", first.Addr(), c.Addr(), "--replica", "--dry-run", "--json").ok()).Plan
	expectBlank(t, c.Spare...)

	// The first master is on the replica's own host, so it is passed over.
	rcm(t, "add-node", first.Addr(), c.Addr(), "--replica").ok()
	expectSettled(t, append(c.Members(), first)...)
	expectReplicaOf(t, first, c.Masters[1])
	if got, want := first.Must("DBSIZE"), c.Masters[1].Must("DBSIZE"); got != want || plan.Master.Address != c.Masters[1].Addr() {
		t.Fatalf("the replica has %s keys of %s; the plan was %+v", got, want, plan)
	}
	rcm(t, "add-node", first.Addr(), c.Addr(), "--replica").ok().says("already")
	rcm(t, "add-node", first.Addr(), c.Addr()).exits(1).says("already", "del-node")
	rcm(t, "add-node", second.Addr(), c.Addr(), "--replica", "--master-id", first.Addr()).exits(1).says("is not a master")

	rcm(t, "add-node", doomed.Addr(), c.Addr(), "--replica", "--master-id", c.Masters[0].ID.Short()).ok()
	expectReplicaOf(t, doomed, c.Masters[0])
	doomed.Kill()

	// A run that stopped after MEET is finished, and the dead replica is no obstacle.
	second.Meet(c.Masters[0])
	testbed.Eventually(t, func() error { return knows(second, c.Masters[0]) })
	rcm(t, "add-node", second.Addr(), c.Addr(), "--replica", "--master-id", c.Masters[2].Addr()).ok().says("Finish adding")
	expectReplicaOf(t, second, c.Masters[2])

	added := decode[ignored, struct{ Changed bool }](rcm(t, "add-node", master.Addr(), c.Addr(), "--json").ok())
	expectSettled(t, append(c.Members(), first, second, master)...)
	repeated := decode[ignored, struct{ Changed bool }](rcm(t, "add-node", master.Addr(), c.Addr(), "--json").ok())
	if !added.Result.Changed || repeated.Result.Changed {
		t.Errorf("want a change and then none, got %+v and %+v", added.Result, repeated.Result)
	}
}

func TestAddNodeRefusesABrokenCluster(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 2, Spare: 1})
	c.Masters[0].Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(c.Masters[1].ID))
	rcm(t, "add-node", c.Spare[0].Addr(), c.Addr()).exits(1).says("rcm fix")
	expectBlank(t, c.Spare...)
}

func TestAddNodeCopiesFunctions(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "functions", testbed.Version(t).AtLeast(7, 0))
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 1, Spare: 1})
	library := func(name string) string {
		return fmt.Sprintf("#!lua name=%[1]s\nredis.register_function('%[1]s', function() return 'from %[1]s' end)", name)
	}
	node := c.Spare[0]
	c.Masters[0].Must("FUNCTION", "LOAD", library("one"))
	c.Masters[0].Must("FUNCTION", "LOAD", library("two"))
	node.Must("FUNCTION", "LOAD", library("one"))
	node.Must("FUNCTION", "LOAD", library("foreign"))
	rcm(t, "add-node", node.Addr(), c.Addr()).exits(1).says("already contains functions", "foreign")
	rcm(t, "add-node", node.Addr(), c.Addr(), "--replica").exits(1).says("first sync would delete", "(foreign)")
	rcm(t, "apply", node.Addr(), c.Addr(), "--replicas", "1", "--yes").exits(1).says("first sync would delete", "(foreign)")
	expectBlank(t, node)

	node.Must("FUNCTION", "DELETE", "foreign")
	rcm(t, "add-node", node.Addr(), c.Addr()).ok().says("Copy 1 function library")
	if got := node.Must("FCALL", "two", 0); got != "from two" {
		t.Errorf("the copied function returns %q", got)
	}
}

func TestAddNodeAndRebalance(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: quickToServe, Masters: 3, Empty: 1, Spare: 1})
	c.Load(3000, 100)
	want, node := c.Contents(), c.Spare[0]
	add := func(flags ...string) result {
		return rcm(t, append([]string{"add-node", node.Addr(), c.Addr(), "--rebalance"}, flags...)...)
	}
	type move struct{ Slots, Keys int64 }

	add("--replica").exits(2)
	node.Must("CONFIG", "SET", "maxmemory", 1)
	add().exits(1).says("not enough memory", node.Addr())
	node.Must("CONFIG", "SET", "maxmemory", 0)
	if weighted := decode[struct{ Rebalance move }, ignored](add("--weight", node.Addr()+"=3", "--dry-run", "--json").ok()); weighted.Plan.Rebalance.Slots != 8192 {
		t.Errorf("with half of the weight, the plan is %+v", weighted.Plan)
	}
	plan := decode[struct{ Rebalance move }, ignored](add("--dry-run", "--json").ok()).Plan.Rebalance
	expectBlank(t, node)

	moved := decode[ignored, struct{ Moved move }](add("--json").ok()).Result.Moved
	if moved != plan || moved.Slots != 4096 || node.Slots().Len() != 4096 || !c.Empty[0].Slots().IsZero() {
		t.Fatalf("planned %+v and moved %+v; the node owns %s", plan, moved, node.Slots())
	}
	expectSettled(t, c.Nodes()...)
	add().ok().says("already", "No slot needs to move")
	want.Expect(t, c.Contents())
}
