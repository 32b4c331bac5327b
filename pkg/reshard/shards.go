package reshard

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/arrival"
	"github.com/rcm-cli/rcm/internal/replicas"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// shard follows a master of the plan through failovers.
type shard struct {
	master  cluster.NodeID   // as last seen
	members []cluster.NodeID // all that it has had
	// latentEpoch is what a master that did not answer BUMPEPOCH will have if it wakes.
	latentEpoch uint64

	// For a target.
	replicas   *replicas.Watch
	manifests  []*arrival.Manifest // of the present phase
	checkedRun string              // the run ID of the last master on which their keys were found
}

// shards are named as in the plan.
type shards map[cluster.NodeID]*shard

func shardsOf(s *cluster.Snapshot, plan Plan) shards {
	all := shards{}
	for _, move := range plan.all() {
		for _, id := range []cluster.NodeID{move.From, move.To} {
			if all[id] == nil {
				all[id] = &shard{master: id, members: []cluster.NodeID{id}}
				all[id].follow(s)
			}
		}
	}
	return all
}

func (sh *shard) has(id cluster.NodeID) bool { return slices.Contains(sh.members, id) }

// follow returns the shard's master. If no replica has taken over, that is the
// last one, though it may be dead, or a replica of another shard, or nil.
func (sh *shard) follow(s *cluster.Snapshot) *cluster.Node {
	last := s.Node(sh.master)
	if last == nil || !last.Reachable() || !last.IsMaster() {
		for _, id := range sh.members {
			// A node that was reset is a master too, but knows nobody.
			if heir := s.Node(id); heir != nil && heir.Reachable() && heir.IsMaster() && len(heir.View.Members) > 1 {
				sh.master, last = id, heir
			}
		}
	}
	for _, replica := range s.Replicas(sh.master) {
		if !sh.has(replica.ID) {
			sh.members = append(sh.members, replica.ID)
		}
	}
	return last
}

// usurper returns a member that a view shows as a master with slots, other than
// the known master: the first sign of a failover.
func (sh *shard) usurper(view *cluster.View) *cluster.Member {
	master := view.Member(sh.master)
	for _, id := range sh.members {
		if member := view.Member(id); member != nil && id != sh.master && member.IsMaster() && !member.Slots.IsZero() && (master == nil || member.Epoch > master.Epoch) {
			return member
		}
	}
	return nil
}
