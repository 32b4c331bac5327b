package ops

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/support/advice"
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
	review := Review{Risks: slices.Concat(drain.Review().Risks, plan.Risks), Warnings: slices.Concat(drain.Review().Warnings, plan.Warnings)}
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

// ReplaceOptions say which server takes the place of which node.
type ReplaceOptions struct {
	Old      string
	Newcomer cluster.Address
	ShutDown bool
	Zones    []Zone
}

// Replace adds a node, perhaps promotes it, and removes another.
type Replace struct {
	// ReplacePlan has only New if an earlier run has done it all.
	*membership.ReplacePlan
	Review   Review
	ShutDown bool

	given cluster.Address
	zones placement.Zones
	c     *Cluster
}

// PlanReplace plans to put a server in the place of a node.
func (c *Cluster) PlanReplace(ctx context.Context, o ReplaceOptions) (*Replace, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	s := c.Snapshot
	join, err := c.inspectJoin(ctx, o.Newcomer)
	if err != nil {
		return nil, err
	}
	if len(s.Nodes) == 1 && s.Entry.Slots.IsZero() {
		return nil, fmt.Errorf("%s has no peers and no slots; if an earlier run has replaced it, name a node of the cluster as ADDR, such as %s", s.Entry, join.Given)
	}
	old, err := find(s, o.Old)
	isAmbiguous := slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return strings.HasPrefix(string(n.ID), strings.ToLower(o.Old)) })
	if member := s.Node(join.Node.ID); err != nil && !isAmbiguous && member != nil {
		return c.replacedAlready(ctx, o.Old, member)
	} else if err != nil {
		return nil, err
	}
	r := &Replace{ShutDown: o.ShutDown, given: join.Given, c: c}
	if r.zones, err = c.zonesOf(ctx, o.Zones, append(slices.Clip(s.Nodes), join.Node)); err != nil {
		return nil, err
	}
	return r, r.plan(ctx, old, join)
}

// replacedAlready is for an old node that is not in the cluster, and a new one that is.
func (c *Cluster) replacedAlready(ctx context.Context, oldName string, member *cluster.Node) (*Replace, error) {
	if address, err := cluster.ParseAddress(oldName); err == nil {
		// A server that has never had a peer cannot be the OLD of an earlier run.
		if old, err := c.Client.Inspect(ctx, address); err == nil && old.Info.Int("cluster_stats_messages_received") == 0 {
			return nil, optionErrorf("%s is not in the cluster and %s is; OLD comes first, and then NEW", address, member)
		}
	}
	c.warnf("%.80q is not in the cluster and %s is, so there is nothing to do", oldName, member)
	return &Replace{ReplacePlan: &membership.ReplacePlan{New: member}}, nil
}

func (r *Replace) plan(ctx context.Context, old *cluster.Node, join membership.JoinState) error {
	c := r.c
	facts, err := c.operator().ReadReplaceFacts(ctx, c.Snapshot, old)
	if err != nil {
		return err
	}
	if r.ReplacePlan, err = membership.PlanReplace(join, old, r.zones, facts); err != nil {
		return err
	}
	var removal Review
	if !old.IsMaster() || old.Slots.IsZero() { // no failover will change its role, so its removal can be checked now
		remove, err := c.planRemove(ctx, old, membership.RemoveOptions{Zones: r.zones, Replaced: r.Master != nil}, nil)
		if err != nil {
			return err
		}
		removal = remove.Review
	}
	r.Review = Review{Risks: slices.Concat(r.Risks, removal.Risks), Warnings: slices.Concat(r.Warnings, removal.Warnings, c.newcomerWarnings(ctx, join.Node))}
	r.Review.warnOfPlacement("placement gets worse: ", r.Missed)
	return nil
}

// Run plans each step anew, from the cluster as the step before has left it.
func (r *Replace) Run(ctx context.Context) (RemoveResult, error) {
	c := r.c
	if err := inTurn(ctx, c.refresh, r.rescue, c.refresh, r.add, c.refresh, r.promote, c.refresh); err != nil {
		return RemoveResult{}, err
	}
	remove, err := c.planRemove(ctx, r.Old, membership.RemoveOptions{ShutDown: r.ShutDown, Zones: r.zones}, nil)
	if err != nil {
		return RemoveResult{}, err
	}
	return remove.Run(ctx)
}

func (r *Replace) rescue(ctx context.Context) error {
	if r.Rescue == nil {
		return nil
	}
	if old := r.c.Snapshot.Node(r.Old.ID); old == nil || old.Reachable() || old.Slots.IsZero() {
		return fmt.Errorf("%s has come back or been failed over meanwhile; run this again", r.Old)
	}
	defer r.c.startTask("")()
	return r.c.operator().Failover(ctx, r.Rescue)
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
	join, err := c.inspectJoin(ctx, r.given)
	if err != nil {
		return err
	}
	plan, err := membership.PlanAdd(join, options)
	if err != nil {
		return err
	}
	return c.add(ctx, plan)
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
	return c.operator().HandOver(ctx, c.Snapshot, master, []*cluster.Node{node}, master.ID == r.Old.ID)
}
