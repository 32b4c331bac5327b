package ops

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Remove takes a node out of the cluster, perhaps after moving its slots away.
type Remove struct {
	*membership.RemovePlan
	// Drain is nil if there is none.
	Drain *Move
	c     *Cluster
}

// RemoveResult is how far a removal got. Moved is nil if no move began.
type RemoveResult struct {
	membership.Removal
	Moved *MoveResult
}

// PlanRemove also plans a drain, if drain is not nil and the node needs one.
func (c *Cluster) PlanRemove(ctx context.Context, node *cluster.Node, options membership.RemoveOptions, drain *reshard.Options) (_ *Remove, err error) {
	remove := &Remove{c: c}
	if drain != nil && membership.Drainable(node) {
		if remove.Drain, err = c.planDrain(ctx, node, *drain); err != nil {
			return nil, err
		}
	}
	options.Drained = remove.Drain.HasSlots()
	facts, err := c.operator().ReadRemoveFacts(ctx, c.Snapshot, node)
	if err != nil {
		return nil, err
	}
	remove.RemovePlan, err = membership.PlanRemove(c.Snapshot, node.ID, options, facts)
	return remove, err
}

func (c *Cluster) planDrain(ctx context.Context, node *cluster.Node, options reshard.Options) (*Move, error) {
	if len(c.Snapshot.Masters()) == 1 {
		return nil, fmt.Errorf("no other master can take the slots of %s; first add one with 'rcm add-node'", node)
	}
	mover, err := c.PrepareMove(ctx, options)
	if err != nil {
		return nil, err
	}
	plan, err := rebalance.Drain(c.Snapshot, node.ID)
	if err != nil {
		return nil, err
	}
	return mover.Check(ctx, plan)
}

// Run reports the drain in its result even if it fails.
func (r *Remove) Run(ctx context.Context) (result RemoveResult, err error) {
	c := r.c
	if result.Moved, err = r.Drain.recheckAndRun(ctx); err != nil {
		return result, err
	}
	// A drained master and its replicas may be loading the data of their new master.
	if err := c.awaitReady(ctx, nodestate.Wait{MaxWait: c.SyncTimeout}, nil); err != nil {
		return result, err
	}
	end := c.startTask("")
	removal, err := c.operator().Remove(ctx, c.Snapshot, r.RemovePlan)
	if end(); err != nil {
		return result, err
	}
	if result.Removal = removal; len(removal.Untold) > 0 {
		c.alert(fmt.Sprintf("could not tell %s; if the node comes back with them, run this command again", phrase.List(removal.Untold)))
	}
	if !removal.Reset {
		c.warnf("%s %s, so it was not reset; if it is to run again, delete its nodes.conf and its data files first", r.Node, nodestate.Of(r.Node))
	}
	return result, nil
}
