package ops

import (
	"context"
	"fmt"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Replace adds a node, perhaps promotes it, and removes another.
type Replace struct {
	*membership.ReplacePlan
	ShutDown bool

	given cluster.Address
	zones placement.Zones
	c     *Cluster
}

// PlanReplace plans to put a candidate in the place of a node.
func (c *Cluster) PlanReplace(ctx context.Context, old *cluster.Node, join membership.JoinState, zones placement.Zones, shutDown bool) (*Replace, error) {
	facts, err := c.operator().ReadReplaceFacts(ctx, c.Snapshot, old)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanReplace(join, old, zones, facts)
	if err != nil {
		return nil, err
	}
	if !old.IsMaster() || old.Slots.IsZero() { // it will be as it is now when its turn comes
		removal, err := c.PlanRemove(ctx, old, membership.RemoveOptions{Zones: zones, Replaced: plan.Master != nil}, nil)
		if err != nil {
			return nil, err
		}
		plan.Risks, plan.Warnings = append(plan.Risks, removal.Risks...), append(plan.Warnings, removal.Warnings...)
	}
	return &Replace{plan, shutDown, join.Given, zones, c}, nil
}

// Run plans each step from the cluster as the last has left it.
func (r *Replace) Run(ctx context.Context) (membership.Removal, error) {
	c := r.c
	for _, step := range []func(context.Context) error{r.rescue, r.add, r.promote} {
		if err := c.refresh(ctx); err != nil {
			return membership.Removal{}, err
		}
		if err := step(ctx); err != nil {
			return membership.Removal{}, err
		}
	}
	if err := c.refresh(ctx); err != nil {
		return membership.Removal{}, err
	}
	remove, err := c.PlanRemove(ctx, r.Old, membership.RemoveOptions{ShutDown: r.ShutDown, Zones: r.zones}, nil)
	if err != nil {
		return membership.Removal{}, err
	}
	result, err := remove.Run(ctx)
	return result.Removal, err
}

func (r *Replace) rescue(ctx context.Context) error {
	if r.Rescue == nil {
		return nil
	}
	if old := r.c.Snapshot.Node(r.Old.ID); old == nil || old.Reachable() || old.Slots.IsZero() {
		return fmt.Errorf("%s has come back or been failed over meanwhile; run this again", r.Old)
	}
	return r.c.Failover(ctx, r.Rescue)
}

func (r *Replace) add(ctx context.Context) error {
	c := r.c
	options := membership.AddOptions{Replica: r.Master != nil}
	if options.Replica {
		if options.Master = c.Snapshot.Node(r.Master.ID); options.Master == nil {
			return fmt.Errorf("%s has left the cluster meanwhile", r.Master)
		}
	} else if !r.New.Slots.IsZero() { // an earlier run has promoted it
		return nil
	}
	candidates, err := c.InspectServers(ctx, []cluster.Address{r.given}, 0)
	if err != nil {
		return err
	}
	join, err := c.InspectJoin(ctx, candidates[0])
	if err != nil {
		return err
	}
	add, err := c.PlanAdd(ctx, join, options, nil)
	if err == nil {
		_, err = add.Run(ctx)
	}
	return err
}

// promote also makes sure that a new replica has the keys, before the old one loses them.
func (r *Replace) promote(ctx context.Context) error {
	c := r.c
	if r.Master == nil {
		return nil
	}
	node := c.Snapshot.Node(r.New.ID)
	if node == nil || !node.Reachable() || node.MasterID != r.Master.ID || c.Snapshot.Node(node.MasterID) == nil {
		return advice.Errorf("%s no longer replicates %s; see: %s", r.New, r.Master, advice.Run("check", c.Snapshot.Entry))
	}
	defer c.startTask("")()
	master := c.Snapshot.Node(node.MasterID)
	if err := replicas.ConfirmOne(ctx, c.Client, c.Snapshot, node); err != nil || !r.Promote {
		return err
	}
	return c.operator().HandOver(ctx, c.Snapshot, node, master.ID == r.Old.ID)
}
