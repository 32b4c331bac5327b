package ops

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// CreateOptions say how the given servers become a cluster.
type CreateOptions struct {
	Replicas int
	Wait     time.Duration // for servers that are still starting, and for the lock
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
		return nil, tooFewNodes(o.Replicas, len(c.Given))
	}
	c.lock.maxWait = o.Wait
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

func tooFewNodes(replicas, nodes int) error {
	return optionErrorf("a master with %s takes more than %s", phrase.Count(replicas, "replica"), phrase.Count(nodes, "node"))
}

func reviewCreate(plan *membership.CreatePlan, anyPlacement bool) Review {
	review, missed := Review{Risks: plan.Risks, Harmless: plan.Stage == membership.Made}, plan.Missed
	if anyPlacement {
		missed = nil
	}
	review.warnOfLayout(len(plan.Shards), missed)
	if plan.LockedOut != nil {
		review.warnOfLockOut(plan.LockedOut...)
	}
	return review
}

// inspectLocked takes no lock if a server does not answer, since the planner then refuses.
func (c *Cluster) inspectLocked(ctx context.Context, maxWait time.Duration) ([]membership.Candidate, error) {
	candidates, err := c.operator().InspectServers(ctx, c.Given, maxWait)
	nodes := allAnswering(candidates)
	if err != nil || c.DryRun || nodes == nil {
		return candidates, err
	}
	if err := c.lockNodes(ctx, func() *cluster.Snapshot { return membership.SnapshotOf(nodes...) }); err != nil {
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
	Wait     time.Duration // for servers that are still starting, and for the lock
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
	// The wait for the servers comes first, so that the lock is not held meanwhile.
	if c.lock.maxWait = o.Wait; o.Wait > 0 {
		_ = poll.Schedule{Interval: 100 * time.Millisecond, Timeout: o.Wait}.While(ctx, func() bool { // what is still wrong shows below
			_, newcomerErr := c.Client.Inspect(ctx, o.Newcomer)
			return cluster.Transient(newcomerErr) || cluster.Transient(c.refresh(ctx))
		})
	}
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	join, err := c.inspectJoin(ctx, o.Newcomer)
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

func (c *Cluster) inspectJoin(ctx context.Context, address cluster.Address) (membership.JoinState, error) {
	join, err := c.operator().InspectJoin(ctx, c.Snapshot, address)
	if join.Err != nil {
		return join, ConnectError{err}
	}
	return join, err
}

// newcomerWarnings says how the settings of joining servers differ from the cluster's, as far as rcm may read them.
func (c *Cluster) newcomerWarnings(ctx context.Context, newcomers ...*cluster.Node) []string {
	if len(newcomers) == 0 {
		return nil
	}
	members := c.Snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && n.ID != newcomers[0].ID })
	facts := map[cluster.NodeID]health.Facts{}
	for _, reading := range settings.ReadAll(ctx, c.Client, slices.Concat(newcomers, members), health.SharedSettings()...) {
		facts[reading.Node.ID] = health.Facts{Settings: reading.Values}
	}
	return list.FlatMap(newcomers, func(node *cluster.Node) []string { return health.NewcomerWarnings(node, members, facts) })
}

func (c *Cluster) planShare(ctx context.Context, plan *membership.AddPlan, o AddOptions) (*Move, error) {
	mover, err := c.prepareMove(ctx, o.Move)
	if err != nil {
		return nil, err
	}
	defer c.pretend(membership.Forecast(c.Snapshot, cmp.Or(c.Snapshot.Node(plan.Node.ID), plan.Node)))()
	weights, err := weightsToMove(c.Snapshot, o.Weights)
	if err != nil {
		return nil, err
	}
	if _, given := weights[plan.Node.ID]; !given { // an empty master takes part only if it has a weight
		weights[plan.Node.ID] = 1
	}
	return mover.checkBySlots(ctx, rebalance.Options{Weights: weights, Threshold: DefaultThreshold}, false)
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
