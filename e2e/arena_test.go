package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// arena is a cluster of three shards of two nodes, whose nodes can be made to
// fail again and again. No replica takes over unless it is allowed to, since a
// busy machine would otherwise add failovers of its own.
type arena struct {
	*testbed.Cluster
	*tap
	site
}

func newArena(t *testing.T) *arena {
	t.Helper()
	return newArenaWith(t, setup{})
}

// newArenaWith makes the first shard the older one, in a mixed setup.
func newArenaWith(t *testing.T, s setup) *arena {
	t.Helper()
	site := s.prepare(t, testbed.Spec{Proxied: true, Config: []string{
		"cluster-node-timeout 1000", "cluster-replica-no-failover yes", "cluster-replica-validity-factor 0", "repl-ping-replica-period 1",
	}})
	servers := site.start(6, 0, 3)
	c := testbed.Form(t, servers[:3], nil, servers[3:])
	awaitWritable(t, c)
	return &arena{c, newTap(c), site}
}

// partner returns the other node of a server's shard.
func (a *arena) partner(server *testbed.Server) *testbed.Server {
	members := a.Members()
	return members[(slices.Index(members, server)+len(a.Masters))%len(members)]
}

// master returns today's master of a server's shard.
func (a *arena) master(server *testbed.Server) *testbed.Server {
	if !server.Running() || server.Field("role") != "master" {
		return a.partner(server)
	}
	return server
}

func expectField(server *testbed.Server, name, want string) error {
	if got := server.Field(name); got != want {
		return fmt.Errorf("%s has %s %q, want %q", server, name, got, want)
	}
	return nil
}

func numberIn(server *testbed.Server, field string) int {
	number, _ := strconv.Atoi(server.Field(field)) // a counter that is missing has not begun
	return number
}

// catchUp waits until a master's replica has all its writes. A crash loses the
// others, with or without rcm. And it must know its master's epoch, to get votes.
func (a *arena) catchUp(master *testbed.Server) {
	a.t.Helper()
	offset, replica := numberIn(master, "master_repl_offset"), a.partner(master)
	testbed.Eventually(a.t, func() error {
		if numberIn(replica, "slave_repl_offset") < offset || replica.View().Member(master.ID).Epoch != master.View().Own().Epoch {
			return fmt.Errorf("%s is behind its master", replica)
		}
		return expectField(replica, "master_link_status", "up")
	})
}

// failOver swaps the roles in a shard, as for maintenance.
func (a *arena) failOver(master *testbed.Server) {
	a.t.Helper()
	promoted := a.partner(master)
	var asked time.Time
	testbed.Eventually(a.t, func() error {
		err := expectField(promoted, "role", "master")
		if err != nil && time.Since(asked) > 5*time.Second { // an attempt lapses silently
			if promoted.ClusterFailover(a.t.Context()).Err() == nil {
				asked = time.Now()
			}
		}
		// A server bug: an importing node tells the paused master of its successor, and leaves out the open
		// slots. So it stays a master, deletes the keys of the others, and fails an assertion.
		if err == nil && master.ExcuseCrash("PAUSE_ACTION_REPLICA") {
			a.rejoin(master)
		}
		return errors.Join(err, expectField(master, "role", "slave"))
	})
}

// awaitPromotion lets the replica of a master that is gone be elected, and waits for that.
func (a *arena) awaitPromotion(master *testbed.Server) {
	a.t.Helper()
	promoted := a.partner(master)
	promoted.Must("CONFIG", "SET", "cluster-replica-no-failover", "no")
	testbed.Eventually(a.t, func() error { return expectField(promoted, "role", "master") })
	promoted.Must("CONFIG", "SET", "cluster-replica-no-failover", "yes")
}

// awaitFailed waits until the cluster has given a node up.
func (a *arena) awaitFailed(server *testbed.Server) {
	a.t.Helper()
	testbed.Eventually(a.t, func() error {
		if !a.partner(server).View().Member(server.ID).Flags.Has(cluster.FlagFailed) {
			return fmt.Errorf("%s is not flagged as failed", server)
		}
		return nil
	})
}

// rejoin makes a master that was replaced the replica of its successor.
func (a *arena) rejoin(former *testbed.Server) {
	a.t.Helper()
	if !former.Running() {
		testbed.Must(a.t, os.RemoveAll(filepath.Join(former.Dir, "dump.rdb")))
		former.Restart()
	}
	testbed.Eventually(a.t, func() error { return expectField(former, "role", "slave") })
	// It follows whoever it hears take its last slot, and that may be the target.
	testbed.Eventually(a.t, func() error { return former.ClusterReplicate(a.t.Context(), string(a.partner(former).ID)).Err() })
}

// settle waits until the cluster is whole, and no node doubts another.
func (a *arena) settle() {
	a.t.Helper()
	testbed.Settle(a.t, a.Members()...)
	testbed.Eventually(a.t, func() error {
		for _, viewer := range a.Members() {
			for _, member := range viewer.View().Members {
				if member.Flags.Has(cluster.FlagFailed | cluster.FlagSuspected) {
					return fmt.Errorf("%s has doubts about %s", viewer, member.Address)
				}
			}
		}
		return nil
	})
}

// openSlots returns the slots that any running member has open.
func openSlots(c *testbed.Cluster) (open cluster.SlotSet) {
	for _, server := range c.Members() {
		if server.Running() {
			open = open.Union(server.View().Open())
		}
	}
	return open
}

// awaitUnlocked waits until the nodes have noticed that an rcm is gone.
func awaitUnlocked(t *testing.T, c *testbed.Cluster) {
	t.Helper()
	testbed.Eventually(t, func() error {
		for _, server := range c.Members() {
			if server.Running() && server.Must("PUBSUB", "CHANNELS") != "[]" {
				return fmt.Errorf("%s is still locked", server)
			}
		}
		return nil
	})
}

func awaitTrue(t *testing.T, what string, condition func() bool) {
	t.Helper()
	testbed.Eventually(t, func() error {
		if !condition() {
			return errors.New(what)
		}
		return nil
	})
}
