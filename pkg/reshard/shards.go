package reshard

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shard follows a master of the plan through failovers.
type shard struct {
	master  cluster.NodeID   // as last seen
	members []cluster.NodeID // all that it has had
	// pendingEpoch is the most that a master that did not answer BUMPEPOCH will take if it wakes.
	pendingEpoch uint64

	sent *arrival.Sent // as a source, in the present phase

	// For a target.
	received     *arrival.Received
	mayEvict     bool
	burstLimiter burstLimiter
	replicas     *replicas.Watch
	manifests    []*arrival.Manifest // of the present phase
	checkedRun   string              // the run ID of the last master on which their keys were found
}

// shards are named as in the plan.
type shards map[cluster.NodeID]*shard

func shardsOf(s *cluster.Snapshot, plan Plan) shards {
	all := shards{}
	for _, move := range plan.all() {
		for _, id := range []cluster.NodeID{move.From, move.To} {
			if all[id] == nil {
				all[id] = &shard{master: id, members: []cluster.NodeID{id}, burstLimiter: newBurstLimiter()}
				all[id].follow(s)
			}
		}
	}
	return all
}

func (sh *shard) has(id cluster.NodeID) bool { return slices.Contains(sh.members, id) }

func (all shards) follow(s *cluster.Snapshot) {
	for _, shard := range all {
		shard.follow(s)
	}
}

// follow finds the shard's master. If no replica has taken over, that stays the
// last one, though it may be dead, gone, or a replica in another shard.
func (sh *shard) follow(s *cluster.Snapshot) {
	if last := s.Node(sh.master); last == nil || !last.Reachable() || !last.IsMaster() {
		for _, id := range sh.members {
			// A node that was reset is a master too, but knows nobody.
			if promoted := s.Node(id); promoted != nil && promoted.Reachable() && promoted.IsMaster() && len(promoted.View.Members) > 1 {
				sh.master = id
			}
		}
	}
	for _, replica := range s.Replicas(sh.master) {
		if !sh.has(replica.ID) {
			sh.members = append(sh.members, replica.ID)
		}
	}
}

// promotedReplica returns a member that a view shows as a master with slots, other than
// the known master: the first sign of a failover.
func (sh *shard) promotedReplica(view *cluster.View) *cluster.Member {
	master := view.Member(sh.master)
	for _, id := range sh.members {
		if member := view.Member(id); member != nil && id != sh.master && member.IsMaster() && !member.Slots.IsZero() && (master == nil || member.Epoch > master.Epoch) {
			return member
		}
	}
	return nil
}
