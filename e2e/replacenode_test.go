package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

func TestReplaceNode(t *testing.T) {
	t.Parallel()
	c := formOn(t, "2", "3")
	master, replica := c.Masters[0], c.Replicas[0]
	newReplica, newMaster := testbed.Start(t, testbed.Spec{Host: "127.0.0.2"}), testbed.Start(t, testbed.Spec{Host: "127.0.0.4"})
	c.Empty = []*testbed.Server{newReplica, newMaster} // so that the writer can reach them
	verify, slots := loaded(t, c), master.Slots()

	full := standalone(t)
	rcm(t, "replace-node", c.Addr(), replica.Addr(), full.Addr()).exits(1).says("standalone")
	rcm(t, "replace-node", c.Addr(), replica.Addr(), master.Addr()).exits(1).says("in the cluster already")
	rcm(t, "replace-node", c.Addr(), "127.0.0.1:1", newReplica.Addr()).exits(1).says("no single node")
	rcm(t, "replace-node", c.Addr(), newMaster.Addr(), master.Addr()).exits(2).says("OLD comes first")
	newMaster.Must("CONFIG", "SET", "maxmemory", "500kb")
	rcm(t, "replace-node", c.Addr(), master.Addr(), newMaster.Addr()).exits(1).says("would refuse writes")
	newMaster.Must("CONFIG", "SET", "maxmemory", 0)
	rcm(t, "replace-node", c.Addr(), replica.Addr(), newReplica.Addr(), "--dry-run").ok().says("placement gets worse", "share a host")
	rcm(t, "replace-node", c.Addr(), replica.Addr(), newReplica.Addr(), "--shutdown").ok()
	expectReplicaOf(t, newReplica, master)
	expectForgotten(t, replica.ID, master, newReplica)
	expectStopped(t, replica)

	args := []string{"replace-node", newReplica.Addr(), master.Addr(), newMaster.Addr()}
	for _, step := range []struct {
		words   string
		verdict testbed.Verdict
	}{{"CLUSTER MEET", testbed.CutAfter}, {"CLUSTER REPLICATE", testbed.CutBefore}, {"CLUSTER FAILOVER", testbed.CutBefore}, {"CLUSTER FORGET", testbed.CutBefore}} {
		killAt(command(t, args...), step.words, step.verdict, newMaster, newReplica).run().exits(-1)
		awaitUnlocked(t, testbed.Adopt(t, master, newMaster, newReplica))
	}
	rcm(t, args...).ok().omits("placement")
	rcm(t, args...).ok().says("nothing to do")
	rcm(t, "replace-node", master.Addr(), master.Addr(), newMaster.Addr()).exits(1).says("as ADDR").omits("FLUSHALL")
	expectReplicaOf(t, newReplica, newMaster)
	expectSettled(t, newMaster, newReplica)
	if !newMaster.Slots().Equal(slots) || master.DBSize(t.Context()).Val() > 0 {
		t.Fatalf("the new master has %s, and the old one has keys left", newMaster.Slots())
	}
	master.Kill() // so that the writer turns to the others
	verify()
}

func TestReplaceADeadNode(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-replica-no-failover yes"}}, Masters: 3, Replicas: 1, Spare: 2})
	c.Load(300, 10)
	want := c.Contents()
	for i, master := range c.Masters {
		awaitTrue(t, "a replica lags", func() bool { return c.Replicas[i].DBSize(t.Context()).Val() == master.DBSize(t.Context()).Val() })
	}

	// A master that still has its slots.
	dead, heir := c.Masters[1], c.Spare[0]
	dead.Kill()
	awaitTrue(t, "the replica has its link", func() bool { return c.Replicas[1].Field("master_link_status") == "down" })
	rcm(t, "replace-node", c.Addr(), dead.Addr(), heir.Addr()).ok().says("takes over from the dead master", "are lost")
	expectReplicaOf(t, c.Replicas[1], heir)

	// One whose replica has taken over, and a new server at its address.
	dead = c.Masters[2]
	dead.Kill()
	rcm(t, "failover", c.Addr(), dead.Addr(), "--force").ok()
	id := dead.ID
	dead.DeleteNodesConf()
	dead.DeleteData()
	dead.StartOn(dead.Address.Host)
	rcm(t, "replace-node", c.Addr(), string(id), dead.Addr()).ok()
	expectReplicaOf(t, dead, c.Replicas[2])
	expectForgotten(t, id, c.Masters[0], dead)

	// A replica.
	c.Replicas[0].Kill()
	rcm(t, "replace-node", c.Addr(), heir.Addr(), c.Spare[1].Addr()).exits(1).says("first start or replace " + c.Replicas[0].Addr())
	rcm(t, "replace-node", c.Addr(), c.Replicas[0].Addr(), c.Spare[1].Addr()).ok()
	expectReplicaOf(t, c.Spare[1], c.Masters[0])
	want.Expect(t, c.Contents())

	// Nothing is left to copy from.
	heir.Kill()
	c.Replicas[1].Kill()
	rcm(t, "replace-node", c.Addr(), heir.Addr(), testbed.Start(t, testbed.Spec{}).Addr()).exits(1).says("no copy", "rcm fix")
}
