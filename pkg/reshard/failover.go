package reshard

import (
	"context"

	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// What a failover in the middle of a move calls for, before the slots that are
// open can be finished.

// tellOwner tells a target who owns the slots that it is importing. Redis
// ignores gossip about those, so after a failover of the source the target finds
// them without an owner, and serves no client at all.
func tellOwner(ctx context.Context, r route) error {
	unheard := r.slots.Intersect(r.source.Slots).Intersect(r.target.View.Open())
	if known := r.target.View.Member(r.source.ID); known != nil {
		unheard = unheard.Minus(known.Slots)
	}
	return setslot.Apply(ctx, r.target, unheard, 1, setslot.Node(r.source.ID))
}

// awaitFormerTarget keeps open slots with their source while a Valkey master that
// may have been importing them is away. [slotstats.FormerImporter] has the reason.
func (r *run) awaitFormerTarget(ctx context.Context, route route) error {
	held := route.slots.Intersect(route.source.Slots)
	openedHere := route.target.ID == route.to.members[0] && held.Intersect(slotsOf(r.plan.Unfinished)).IsZero()
	if held.IsZero() || openedHere {
		return nil
	}
	former, err := slotstats.FormerImporter(ctx, route.target.Conn, r.snapshot, route.target.Node)
	if former == nil {
		return err
	}
	return retryablef("%s may have failed while it was importing %s, and would bring its old data back if the move ended without it; "+
		"start it again, or delete its nodes.conf and remove it with 'rcm del-node'", former, phrase.Slots(held))
}
