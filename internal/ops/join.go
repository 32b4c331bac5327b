package ops

import (
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// CreateOptions say how the given servers become a cluster.
type CreateOptions struct {
	Replicas int
	Wait     time.Duration // for servers that are still starting
	Zones    []Zone

	// AllowLockedOut only warns of a replica that lacks masterauth, and so could never sync.
	AllowLockedOut bool
	// AnyPlacement leaves out the warnings about hosts and zones.
	AnyPlacement bool
	// ReportResult asks for an [Observed] event with the new cluster.
	ReportResult bool
	// Admit, if set, may refuse the servers first.
	Admit func(ctx context.Context, candidates []membership.Candidate, replicas int) error
}

// PlanCreate locks the given servers, and lays out a cluster on them.
func (c *Cluster) PlanCreate(ctx context.Context, o CreateOptions) (*Change[membership.CreatePlan], error) {
	if o.Replicas >= len(c.Given) {
		return nil, optionErrorf("a master with %s takes more than %s", phrase.Count(o.Replicas, "replica"), phrase.Count(len(c.Given), "node"))
	}
	candidates, err := c.inspectLocked(ctx, o.Wait)
	if err == nil && o.Admit != nil {
		err = o.Admit(ctx, candidates, o.Replicas)
	}
	options := membership.CreateOptions{Replicas: o.Replicas, AllowLockedOut: o.AllowLockedOut}
	// If a server does not answer, an error about its --zone would hide that.
	if nodes := allAnswering(candidates); err == nil && nodes != nil {
		options.Zones, err = c.zonesOf(ctx, o.Zones, nodes)
	}
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanCreate(candidates, options)
	if err != nil {
		return nil, err
	}
	create := newChange(c, plan, reviewCreate(plan, o.AnyPlacement), options.Zones, c.operator().Create)
	if o.ReportResult {
		form := create.Run
		create.Run = func(ctx context.Context) error { return c.reportSnapshot(inTurn(ctx, form, c.refresh)) }
	}
	return create, nil
}

func reviewCreate(plan *membership.CreatePlan, anyPlacement bool) Review {
	review, missed := Review{Risks: plan.Risks, Harmless: plan.Stage == membership.Made}, plan.Missed
	if len(plan.Shards) < 3 {
		review.warnf("with fewer than 3 masters, no majority is left to fail over one that dies")
		missed = list.Filter(missed, func(r placement.Risk) bool {
			return r.Kind != placement.HostMajority && r.Kind != placement.ZoneMajority
		})
	}
	if !anyPlacement {
		review.warnOfPlacement("", missed)
	}
	if plan.LockedOut != nil {
		review.warnOfLockOut(plan.LockedOut...)
	}
	return review
}

// inspectLocked takes no lock if a server does not answer, since the planner then refuses.
func (c *Cluster) inspectLocked(ctx context.Context, maxWait time.Duration) ([]membership.Candidate, error) {
	candidates, err := c.operator().InspectServers(ctx, c.Given, maxWait)
	views := list.Map(allAnswering(candidates), func(n *cluster.Node) *cluster.View { return n.View })
	if err != nil || c.DryRun || views == nil {
		return candidates, err
	}
	if err := c.lockNodes(ctx, cluster.NewSnapshot(views[0], views[1:]...)); err != nil {
		return nil, err
	}
	return c.operator().InspectServers(ctx, c.Given, 0)
}

func allAnswering(candidates []membership.Candidate) []*cluster.Node {
	if slices.ContainsFunc(candidates, func(c membership.Candidate) bool { return c.Err != nil }) {
		return nil
	}
	return list.Map(candidates, func(c membership.Candidate) *cluster.Node { return c.Node })
}

// AddOptions say which server joins, and as what.
type AddOptions struct {
	Newcomer cluster.Address
	Wait     time.Duration // for a server that is still starting
	Zones    []Zone

	Replica bool
	Master  string // empty to pick the one that needs a replica most

	// Rebalance gives a new master its share of the slots.
	Rebalance bool
	Weights   []Weight
	Move      reshard.Options

	// AllowLockedOut only warns of a replica that lacks masterauth, and so could never sync.
	AllowLockedOut bool
	// Admit, if set, may refuse the server first.
	Admit func(join membership.JoinState, asReplica bool) error
}

// Add joins a server to the cluster, and then perhaps gives it slots.
type Add struct {
	*membership.AddPlan
	Review Review
	// Share is nil unless a rebalance follows.
	Share *Move
	c     *Cluster
}

// PlanAdd plans a rebalance before the node joins, so that one question covers both, and a
// node that could not take slots is not added.
func (c *Cluster) PlanAdd(ctx context.Context, o AddOptions) (*Add, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	join, err := c.inspectJoin(ctx, o.Newcomer, o.Wait)
	if err == nil && o.Admit != nil {
		err = o.Admit(join, o.Replica)
	}
	options := membership.AddOptions{Replica: o.Replica, AllowLockedOut: o.AllowLockedOut}
	if err == nil && o.Master != "" {
		options.Master, err = find(join.Cluster, o.Master)
	}
	if err != nil {
		return nil, err
	}
	if options.Zones, err = c.zonesOf(ctx, o.Zones, append(slices.Clip(join.Cluster.Nodes), join.Node)); err != nil {
		return nil, err
	}
	add := &Add{c: c}
	if add.AddPlan, err = membership.PlanAdd(join, options); err == nil && o.Rebalance {
		add.Share, err = c.planShare(ctx, add.AddPlan, o)
	}
	if err != nil {
		return nil, err
	}
	add.Review = Review{
		Risks: slices.Concat(add.Risks, add.Share.Review().Risks), Warnings: slices.Concat(add.Warnings, c.newcomerWarnings(ctx, add.Node)),
		Harmless: add.Stage == membership.Made && !add.Share.HasSlots(),
	}
	if add.LockedOut {
		add.Review.warnOfLockOut(add.Node)
	}
	return add, nil
}

func (c *Cluster) inspectJoin(ctx context.Context, address cluster.Address, maxWait time.Duration) (membership.JoinState, error) {
	join, err := c.operator().InspectJoin(ctx, c.Snapshot, address, maxWait)
	if join.Err != nil {
		return join, ConnectError{err}
	}
	return join, err
}

// newcomerWarnings says how a joining server's settings differ from the cluster's, as far as rcm may read them.
func (c *Cluster) newcomerWarnings(ctx context.Context, node *cluster.Node) []string {
	members := c.Snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && n.ID != node.ID })
	nodes := append([]*cluster.Node{node}, members...)
	facts := map[cluster.NodeID]health.Facts{}
	for _, reading := range settings.ReadAll(ctx, c.Client, nodes, health.SharedSettings()...) {
		facts[reading.Node.ID] = health.Facts{Settings: reading.Values}
	}
	return health.NewcomerWarnings(node, members, facts)
}

func (c *Cluster) planShare(ctx context.Context, plan *membership.AddPlan, o AddOptions) (*Move, error) {
	mover, err := c.prepareMove(ctx, o.Move)
	if err != nil {
		return nil, err
	}
	present := c.Snapshot
	defer func() { c.Snapshot = present }()
	c.Snapshot = plan.Joined(present)
	weights, err := weightsToMove(c.Snapshot, o.Weights)
	if err != nil {
		return nil, err
	}
	if _, given := weights[plan.Node.ID]; !given { // an empty master takes part only if it has a weight
		weights[plan.Node.ID] = 1
	}
	return mover.checkBySlots(ctx, rebalance.Options{Weights: weights, Threshold: DefaultThreshold})
}

// Run reports whether the node has joined, even if the move then fails. moved is nil if no move began.
func (a *Add) Run(ctx context.Context) (joined bool, moved *MoveResult, err error) {
	if err := a.c.add(ctx, a.AddPlan); err != nil {
		return false, nil, err
	}
	moved, err = a.Share.recheckAndRun(ctx)
	return true, moved, err
}

func (c *Cluster) add(ctx context.Context, plan *membership.AddPlan) error {
	defer c.startTask("")()
	return c.operator().Add(ctx, plan)
}
