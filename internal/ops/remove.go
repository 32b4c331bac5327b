package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// RemoveOptions say which node leaves, and how.
type RemoveOptions struct {
	Node     string
	ShutDown bool
	Zones    []Zone
	// Drain moves its slots away first.
	Drain bool
	Move  reshard.Options
}

// Remove takes a node out of the cluster, perhaps after moving its slots away.
type Remove struct {
	*membership.RemovePlan
	Review Review
	// Drain is nil if there is none.
	Drain *Move
	c     *Cluster
}

// RemoveResult is how far a removal got. Moved is nil if no move began.
type RemoveResult struct {
	membership.Removal
	Moved *MoveResult
}

// PlanRemove also plans a drain, if the node needs one and the options allow it.
func (c *Cluster) PlanRemove(ctx context.Context, o RemoveOptions) (*Remove, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	node, err := find(c.Snapshot, o.Node)
	if err != nil {
		return nil, err
	}
	zones, err := c.zonesOf(ctx, o.Zones, c.Snapshot.Nodes)
	var drain *Move
	if err == nil && o.Drain && membership.Drainable(node) {
		drain, err = c.planDrain(ctx, node, o.Move)
	}
	if err != nil {
		return nil, err
	}
	return c.planRemove(ctx, node, membership.RemoveOptions{ShutDown: o.ShutDown, Zones: zones, Drained: drain.HasSlots()}, drain)
}

func (c *Cluster) planRemove(ctx context.Context, node *cluster.Node, options membership.RemoveOptions, drain *Move) (*Remove, error) {
	facts, err := c.operator().ReadRemoveFacts(ctx, c.Snapshot, node)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanRemove(c.Snapshot, node.ID, options, facts)
	if err != nil {
		return nil, err
	}
	review := Review{Risks: slices.Concat(drain.allRisks(), plan.Risks), Warnings: slices.Clone(plan.Warnings)}
	review.warnOfCopies(drain.copies())
	return &Remove{plan, review, drain, c}, nil
}

func (c *Cluster) planDrain(ctx context.Context, node *cluster.Node, options reshard.Options) (*Move, error) {
	if len(c.Snapshot.Masters()) == 1 {
		return nil, fmt.Errorf("no other master can take the slots of %s; first add one with 'rcm add-node'", node)
	}
	mover, err := c.prepareMove(ctx, options)
	if err != nil {
		return nil, err
	}
	plan, err := rebalance.Drain(c.Snapshot, node.ID)
	if err != nil {
		return nil, err
	}
	return mover.check(ctx, plan)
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
