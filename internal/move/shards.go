package move

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/list"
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
	received   *arrival.Received
	mayEvict   bool
	replicas   *replicas.Watch
	manifests  []*arrival.Manifest // of the present phase
	checkedRun string              // the run ID of the last master on which their keys were found
}

// shards are named as in the plan.
type shards map[cluster.NodeID]*shard

func shardsOf(s *cluster.Snapshot, plan Plan) shards {
	all := shards{}
	for _, id := range list.FlatMap(plan.all(), func(m Move) []cluster.NodeID { return []cluster.NodeID{m.From, m.To} }) {
		all[id] = &shard{master: id, members: []cluster.NodeID{id}}
	}
	all.follow(s)
	return all
}

func (sh *shard) has(id cluster.NodeID) bool { return slices.Contains(sh.members, id) }

// follow finds each shard's master. If no replica has taken over, that stays the
// last one, though it may be dead, gone, or a replica in another shard.
func (all shards) follow(s *cluster.Snapshot) {
	for _, sh := range all {
		hasLost := !isLiveMaster(s.Node(sh.master))
		for _, id := range sh.members {
			// A node that was reset is a master too, but knows nobody.
			if promoted := s.Node(id); hasLost && isLiveMaster(promoted) && len(promoted.View.Members) > 1 {
				sh.master = id
			}
		}
		for _, replica := range s.Replicas(sh.master) {
			if !sh.has(replica.ID) {
				sh.members = append(sh.members, replica.ID)
			}
		}
	}
}

// checkFailovers fails the run if a new master at either end has lost keys, or may have brought
// deleted ones back. closed are the slots that were done before the latest snapshot.
func (r *run) checkFailovers(ctx context.Context, closed cluster.SlotSet) error {
	for _, shard := range r.shards {
		master := r.snapshot.Node(shard.master)
		if !isLiveMaster(master) {
			continue
		}
		e := endpoint.Of(r.mover.client, r.snapshot, master)
		shard.sent.Close(closed)
		shard.sent.Follow(master)
		if revived := shard.sent.Revived(ctx, e.Conn, r.ledger.read().closed); !revived.IsZero() {
			r.ledger.Lost(revived, fmt.Errorf("deleted keys may be back in %s: %s took over while keys there were on both nodes, and clients ran commands that can delete",
				arrival.NameSlots(revived), master))
		}
		lacking := shard.received.Follow(master).Minus(r.stillOnSources())
		unproven, err := shard.received.Unproven(ctx, e)
		if lost := lacking.Union(unproven).Minus(r.ledger.read().lost); !lost.IsZero() {
			r.ledger.Lost(lost, fmt.Errorf("data may be lost in %s: %s took over without all that had been sent to its shard there", arrival.NameSlots(lost), master))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// stillOnSources returns the slots of atomic jobs that ended before their handover.
func (r *run) stillOnSources() (slots cluster.SlotSet) {
	for _, move := range r.plan.Moves {
		if source := r.snapshot.Node(r.shards[move.From].master); source != nil && source.Reachable() {
			slots = slots.Union(move.Slots.Intersect(source.Slots))
		}
	}
	past := r.ledger.read()
	return slots.Minus(past.opened).Minus(past.closed)
}
