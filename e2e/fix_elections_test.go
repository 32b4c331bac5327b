package e2e

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/testbed"
)

// stoppedPods returns a stopped cluster, and its keys. Its replicas stand for election at any age.
func stoppedPods(t *testing.T) (*pods, generations) {
	t.Helper()
	p := newPods(t, 2, testbed.Spec{Config: []string{"cluster-replica-validity-factor 0", "repl-diskless-sync yes", "appendonly yes"}})
	want := p.readable()
	p.stop(p.Members()...)
	return p, want
}

// startCutOff starts servers on new hosts. On them, a full sync takes longer than an election.
func (p *pods) startCutOff(servers ...*testbed.Server) {
	p.startOnNewHosts(servers...)
	for _, server := range servers {
		server.Must("CONFIG", "SET", "repl-diskless-sync-delay", 2)
	}
	p.awaitTimeouts()
}

func TestAnEmptiedMasterIsNotElectedWhileTheNodesRejoin(t *testing.T) {
	t.Parallel()
	p, want := stoppedPods(t)
	p.Masters[0].DeleteData()
	p.startCutOff(p.Members()...)

	fix(t, p.list())
	p.expectEveryKey(want)
	expectEqual(t, p.Masters[0].Field("role"), "slave")
}

// An interrupted fix leaves the same state.
func TestNoEmptyReplicaIsElectedAfterMastersWereIntroducedByHand(t *testing.T) {
	t.Parallel()
	p, want := stoppedPods(t)
	for _, replica := range p.Replicas {
		replica.DeleteData()
	}
	p.startCutOff(p.Members()...)
	for _, master := range p.Masters {
		master.Meet(p.Masters...)
	}
	for _, master := range p.Masters {
		for _, peer := range p.Masters {
			awaitTrue(t, "a master has an old address", func() bool { return master.View().Member(peer.ID).Address == peer.Address })
		}
	}

	fix(t, p.list())
	p.expectEveryKey(want)
}

func TestTheEmptyReplicaOfADeadMasterIsNotElected(t *testing.T) {
	t.Parallel()
	p, want := stoppedPods(t)
	full, emptied := p.Replicas[0], p.Replicas[3]
	emptied.DeleteData()
	p.startCutOff(p.Members()[1:]...)

	rcm(t, "fix", p.list(), "--yes").exits(1).says("has not synced", "--fix-with-unreachable-masters").omits("Introduce")
	fix(t, p.list(), "--fix-with-unreachable-masters", "--yes")
	p.expectEveryKey(want)
	expectReplicaOf(t, emptied, full)
}

func TestFixPromotesAReplicaThatWaitsToSyncFromAnEmptiedMaster(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, testbed.Spec{Config: append(patient().Config, "repl-diskless-sync yes")})
	want, emptied, replica := p.readable(), p.Masters[0], p.Replicas[0]
	emptied.Must("CONFIG", "SET", "repl-diskless-sync-delay", 600)
	emptied.Must("CONFIG", "REWRITE")
	emptied.Kill()
	emptied.DeleteData()
	emptied.Restart()
	awaitTrue(t, "the replica has not asked for a sync", func() bool { return emptied.Field("sync_full") != "0" })

	expectEqual(t, fix(t, p.list()).actions(), "promote")
	p.expectEveryKey(want)
	expectReplicaOf(t, emptied, replica)
}

// Redis 6.2 gives a restarted replica its master's epoch, and a takeover alone would keep that.
func TestATakeoverOutranksAMasterWithTheHighestEpoch(t *testing.T) {
	t.Parallel()
	p := newPods(t, 1, noFailover())
	master, replica := p.Masters[2], p.Replicas[2]
	master.Must("CLUSTER", "BUMPEPOCH")
	epoch := master.View().Own().Epoch
	awaitTrue(t, "the replica has an old epoch", func() bool { return replica.View().Member(master.ID).Epoch == epoch })
	p.stop(master, replica)
	replica.Restart()

	rcm(t, "failover", p.Addr(), replica.Addr(), "--takeover", "--yes").ok()
	if got := replica.View().Own().Epoch; got <= epoch {
		t.Errorf("the replica has the epoch %d, and its master had %d", got, epoch)
	}
}
