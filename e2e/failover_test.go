package e2e

import (
	"fmt"
	"math"
	"sync/atomic"
	"testing"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// cutReplication leaves a replica in the cluster, unable to log in to its master.
func cutReplication(t *testing.T, replica *testbed.Server) {
	t.Helper()
	replica.Must("CONFIG", "SET", "masterauth", "wrong")
	replica.Must("CLIENT", "KILL", "TYPE", "master")
	testbed.Eventually(t, func() error {
		if link := replica.Field("master_link_status"); link != "down" {
			return fmt.Errorf("the link of %s is %q", replica, link)
		}
		return nil
	})
}

func TestFailover(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 2})
	c.Load(300, 10)
	want := c.Contents()
	type promotion struct{ Promoted struct{ Address string } }

	// Of a master's two replicas, the one that is in sync is the best.
	master, cut, synced := c.Masters[0], c.Replicas[0], c.Replicas[3]
	cutReplication(t, cut)
	rcm(t, "failover", c.Addr(), cut.Addr()).exits(1).says("not in sync", "--force")
	rcm(t, "failover", c.Addr(), cut.Addr(), "--force", "--dry-run").ok().says("are lost", "not in sync")
	plan := decode[promotion, ignored](rcm(t, "failover", c.Addr(), master.Addr(), "--dry-run", "--json").ok()).Plan
	if plan.Promoted.Address != synced.Addr() || master.Slots().IsZero() {
		t.Fatalf("want a plan to promote %s and no change, got %+v", synced, plan)
	}
	master.Must("CLUSTER", "SETSLOT", 5, "MIGRATING", string(c.Masters[1].ID))
	rcm(t, "failover", c.Addr(), master.Addr()).exits(1).says("unfinished", "rcm fix")
	master.Must("CLUSTER", "SETSLOT", 5, "STABLE")

	rcm(t, "failover", c.Addr(), master.ID.Short()).ok().says(synced.Addr() + " is the master")
	expectReplicaOf(t, master, synced)
	expectReplicaOf(t, cut, synced)
	cut.Kill()
	expectSettled(t, append(c.Masters, c.Replicas[1:]...)...)

	// One dead master leaves enough for an election.
	c.Masters[1].Kill()
	rcm(t, "failover", c.Addr(), c.Replicas[1].Addr()).exits(1).says("cannot be reached", "--force")
	rcm(t, "failover", c.Addr(), c.Replicas[1].Addr(), "--force").ok()
	expectReplicaOf(t, c.Replicas[4], c.Replicas[1])
	expectSettled(t, append(c.Replicas[1:], master, c.Masters[2])...)

	// Two do not.
	c.Masters[2].Kill()
	synced.Kill()
	rcm(t, "failover", c.Addr(), master.Addr(), "--force").exits(1).says("too few", "--takeover")
	rcm(t, "failover", c.Addr(), master.Addr(), "--takeover").ok().says("no election")
	rcm(t, "failover", c.Addr(), c.Masters[2].Addr(), "--force").ok()
	expectSettled(t, master, c.Replicas[1], c.Replicas[2], c.Replicas[4], c.Replicas[5])
	want.Expect(t, c.Contents())
	rcm(t, "failover", c.Addr(), master.Addr()).exits(1).says("no replica that answers")
}

// The cluster has never had a write, and no step waits for the one before.
func TestFailoverBackAndForth(t *testing.T) {
	t.Parallel()
	c := testbed.NewCluster(t, testbed.Layout{Spec: testbed.Spec{Config: []string{"cluster-node-timeout 2000"}}, Masters: 3, Replicas: 1})
	master, replica := c.Masters[0], c.Replicas[0]
	for range 3 {
		rcm(t, "failover", c.Addr(), replica.Addr()).ok()
		master, replica = replica, master
		expectReplicaOf(t, replica, master)
	}
	expectSettled(t, c.Nodes()...)
}

// Servers show an old shard ID only for a moment, so a proxy stands in for a slow peer.
func TestFailoverWaitsForAPeerWithAnOldShardID(t *testing.T) {
	t.Parallel()
	testbed.Needs(t, "shard IDs that a failover depends on", compat.FailoverNeedsShardID.In(testbed.Version(t)))
	c := testbed.NewCluster(t, testbed.Layout{Masters: 3, Replicas: 1})
	master, replica, peer := c.Masters[0], c.Replicas[0], c.Masters[1]
	var staleReplies atomic.Int64
	slow := func(shard string) string {
		return disguise(t, peer, func(name string, args []string) []string {
			if name == "CLUSTER" && args[0] == "SHARDS" && staleReplies.Add(-1) >= 0 {
				return answer("{"+shard+"}", string(master.ID), string(replica.ID))
			}
			return nil
		})
	}
	apart := slow("{'nodes', {{'id', ARGV[1]}}}, {'nodes', {{'id', ARGV[2]}}}")
	otherID := slow("{'id', 'old', 'nodes', {{'id', ARGV[1]}, {'id', ARGV[2]}}}")

	staleReplies.Store(math.MaxInt64)
	for _, flag := range []string{apart, otherID} {
		rcm(t, "failover", c.Addr(), replica.Addr(), flag, "--settle-timeout", "1s").exits(1).says("was not promoted", "CLUSTER SHARDS on", peer.Addr())
		expectReplicaOf(t, replica, master)
	}
	staleReplies.Store(3)
	rcm(t, "failover", c.Addr(), replica.Addr(), apart).ok()
	expectEqual(t, staleReplies.Load(), -1)
	expectReplicaOf(t, master, replica)

	// After an upgrade from Redis 7.0, a peer can omit either node for good.
	staleReplies.Store(math.MaxInt64)
	rcm(t, "failover", c.Addr(), master.Addr(), slow("{'nodes', {{'id', ARGV[1]}}}")).ok()
	rcm(t, "failover", c.Addr(), replica.Addr(), slow("{'nodes', {{'id', ARGV[1]}}}")).ok()
	expectReplicaOf(t, master, replica)
}
