package reshard

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// What a failover in the middle of a move calls for, before the slots that are
// open can be finished.

// introduceSource tells a target who owns the slots that it is importing. Redis
// ignores gossip about those, so after a failover of the source the target finds
// them without an owner, and serves no client at all.
func introduceSource(ctx context.Context, r route) error {
	unheard := r.slots.Intersect(r.source.Slots).Intersect(r.target.View.Open())
	if known := r.target.View.Member(r.source.ID); known != nil {
		unheard = unheard.Minus(known.Slots)
	}
	return setSlots(ctx, r.target, unheard, 1, "NODE", string(r.source.ID))
}

// awaitFormerTarget keeps open slots with their source while a Valkey master that
// may have been importing them is away. If it came back and heard that the source
// had let them go, it would take them and raise its epoch. That wins it its whole
// shard back, and its heir then drops all that it holds to replicate it.
func (r *run) awaitFormerTarget(ctx context.Context, route route) error {
	held := route.slots.Intersect(route.source.Slots)
	openedHere := route.target.ID == route.to.members[0] && held.Intersect(slotsOf(r.plan.Unfinished)).IsZero()
	if !route.target.Info.Version().Valkey || held.IsZero() || openedHere {
		return nil
	}
	for _, master := range r.snapshot.Masters() {
		if master.Reachable() {
			continue
		}
		if related, err := inOneShard(ctx, route.target.Conn, route.target.ID, master.ID); err != nil {
			return err
		} else if related {
			return notYetf("%s may have failed while it was importing %s, and would bring its old data back if the move ended without it; "+
				"start it again, or delete its nodes.conf and remove it with 'rcm del-node'", master, phrase.Slots(held))
		}
	}
	return nil
}

// inOneShard also knows the shard of a master that has been replaced. If the
// server will not say, the answer is yes.
func inOneShard(ctx context.Context, conn cluster.Conn, a, b cluster.NodeID) (bool, error) {
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	if cluster.Unavailable(reply.Err) {
		return true, nil
	}
	return slices.ContainsFunc(reply.Items(), func(shard cluster.Reply) bool {
		var ids []cluster.NodeID
		for _, node := range shard.Fields()["nodes"].Items() {
			ids = append(ids, cluster.NodeID(node.Fields()["id"].Text()))
		}
		return slices.Contains(ids, a) && slices.Contains(ids, b)
	}), reply.Err
}
