package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// ApplyOptions say what cluster the servers are to be.
type ApplyOptions struct {
	Servers []cluster.Address
	// Via leads to the cluster if none of the servers is a member yet.
	Via             []cluster.Address
	Replicas        int
	Prune, ShutDown bool
	Wait            time.Duration // for servers that are still starting, and for the lock
	Zones           []Zone
	// Balance says what is to be even, and how slots move. It cannot leave out a master.
	Balance RebalanceOptions
}

// Apply makes a cluster of exactly the listed servers.
type Apply struct {
	*membership.ApplyPlan
	Balance *Rebalance
	Review  Review
	c       *Cluster
}

// PlanApply finds the cluster, if there is one, and locks it together with the servers.
func (c *Cluster) PlanApply(ctx context.Context, o ApplyOptions) (*Apply, error) {
	if o.Replicas >= len(o.Servers) {
		return nil, tooFewNodes(o.Replicas, len(o.Servers))
	}
	c.lock.maxWait = o.Wait
	servers, err := c.survey(ctx, o, o.Wait)
	if err == nil && !c.DryRun {
		if err = c.lockNodes(ctx, func() *cluster.Snapshot { return lockable(c.Snapshot, servers) }); err == nil {
			servers, err = c.survey(ctx, o, 0) // the last holder may have changed anything
		}
	}
	if err != nil {
		return nil, err
	}
	mover := c.newMover(o.Balance.Move)
	mover.holdsRoles = true
	plan, err := c.planMembers(ctx, o, servers, mover)
	if err != nil {
		return nil, err
	}
	a := &Apply{ApplyPlan: plan, c: c}
	if a.Balance, err = a.planBalance(ctx, mover, o.Balance); err != nil {
		return nil, err
	}
	if moves := slices.Concat(a.Balance.Unfinished, a.Balance.Moves); len(moves) > 0 {
		if plan, err = plan.Replan(moves); err != nil {
			return nil, err
		}
		a.ApplyPlan = plan
	}
	moving := a.Balance.Review()
	plan.Rounds[slices.IndexFunc(plan.Rounds, func(r membership.Round) bool { return r.Action == membership.Move })].Takes += a.Balance.Takes
	a.Review = Review{Risks: slices.Concat(plan.Risks, moving.Risks), Warnings: slices.Concat(plan.Warnings, moving.Warnings), Harmless: len(plan.Rounds) == 1 && moving.Harmless}
	if len(plan.Rounds) > 1 {
		a.Review.warnOfLayout(len(plan.Shards), plan.Missed)
	}
	if c.Snapshot != nil {
		newcomers := list.Filter(servers, func(s membership.Candidate) bool { return c.Snapshot.Node(s.Node.ID) == nil })
		a.Review.Warnings = append(a.Review.Warnings, c.newcomerWarnings(ctx, allAnswering(newcomers)...)...)
	}
	return a, nil
}

// survey inspects the servers. It sets the snapshot to the cluster that they or Via lead to, or to nil.
func (c *Cluster) survey(ctx context.Context, o ApplyOptions, maxWait time.Duration) ([]membership.Candidate, error) {
	servers, err := c.operator().InspectServers(ctx, o.Servers, maxWait)
	if err := cmp.Or(err, membership.RequireUsable(servers)); err != nil {
		return nil, err
	}
	via, viaErr := list.MapAtOnce(o.Via, func(address cluster.Address) (*cluster.Node, error) { return c.Client.Inspect(ctx, address) })
	entry, found := list.Find(slices.Concat(via, allAnswering(servers)), func(n *cluster.Node) bool {
		if n == nil {
			return false
		}
		// Without every slot or any key, it is at most a cluster that was being created.
		covered := list.Union(n.View.Members, func(m cluster.Member) cluster.SlotSet { return m.Slots }).Len()
		return covered == cluster.SlotCount || covered > 0 && n.Info.Keys() > 0 && !discover.IsAlone(n)
	})
	switch c.Snapshot = nil; {
	case found:
		if c.Snapshot, err = c.Client.ObserveFrom(ctx, entry); len(via) > 0 && !slices.Contains(via, entry) && !c.warnedOfVia {
			c.warnedOfVia = true
			c.alert(fmt.Sprintf("--via %s leads to no cluster, so this is the one that %s is in; that is right only if an earlier run has moved the cluster there", o.Via[0], entry))
		}
	case viaErr != nil:
		err = ConnectError{viaErr}
	case len(via) > 0: // the user expects a cluster, so an empty one must not be made in its place
		err = fmt.Errorf("%s is in no cluster, and neither is any listed server", o.Via[0])
	}
	return servers, err
}

// lockable returns the nodes to lock. Another rcm locks the members with the lowest IDs, and those are
// some of the present members at first, and some of the listed servers in the end.
func lockable(members *cluster.Snapshot, servers []membership.Candidate) *cluster.Snapshot {
	const each = 8
	var nodes []*cluster.Node
	for _, s := range []*cluster.Snapshot{membership.SnapshotOf(allAnswering(servers)...), cmp.Or(members, &cluster.Snapshot{})} {
		lowest := cluster.LockNodes(s)
		nodes = append(nodes, lowest[:min(len(lowest), each)]...)
	}
	return membership.SnapshotOf(nodes...)
}

func (c *Cluster) planMembers(ctx context.Context, o ApplyOptions, servers []membership.Candidate, mover *slotMover) (_ *membership.ApplyPlan, err error) {
	options := membership.ApplyOptions{Replicas: o.Replicas, Prune: o.Prune, ShutDown: o.ShutDown}
	var facts gate.Facts
	var findings []health.Finding
	nodes := allAnswering(servers)
	if c.Snapshot != nil {
		if err := c.begin(ctx, discover.Cluster{Snapshot: c.Snapshot}, nil); err != nil {
			return nil, err
		}
		err := mover.prepare(ctx)
		if unhealthy, ok := errors.AsType[*health.UnhealthyError](err); ok {
			findings, err = unhealthy.Findings, nil
		}
		if err == nil {
			facts, err = c.operator().ExamineUnlisted(ctx, c.Snapshot, nodes)
		}
		if err != nil {
			return nil, err
		}
		nodes = membership.Forecast(c.Snapshot, nodes...).Nodes
	}
	if options.Zones, err = c.zonesOf(ctx, o.Zones, nodes); err != nil {
		return nil, err
	}
	plan, err := membership.PlanApply(c.Snapshot, servers, options, facts)
	if err != nil {
		return nil, err
	}
	if findings = slices.DeleteFunc(findings, plan.Mends); len(findings) > 0 {
		return nil, &health.UnhealthyError{Findings: findings}
	}
	return plan, nil
}

// planBalance plans one move that drains the shards that go, and balances those of the result.
func (a *Apply) planBalance(ctx context.Context, mover *slotMover, o RebalanceOptions) (*Rebalance, error) {
	given, err := weightsToMove(a.Result, o.Weights)
	if err != nil {
		return nil, fmt.Errorf("with only the listed servers, %w", err)
	}
	weights := map[cluster.NodeID]float64{}
	for _, master := range a.Drained {
		weights[master.ID] = 0
	}
	for _, shard := range a.Shards {
		weight, isGiven := given[shard.Master.ID]
		if weights[shard.Owner.ID] = cmp.Or(weight, 1); isGiven && weight == 0 {
			return nil, optionErrorf("a weight of 0 would empty the shard of %s; to remove a shard, list fewer servers and add --prune", shard.Master)
		}
	}
	if a.c.Snapshot == nil { // a new cluster has no load
		o.By = ""
	}
	defer a.c.pretend(a.AtMove)()
	balance, err := mover.planRebalance(ctx, o, o.forWeights(weights))
	if err != nil || balance.ByLoad == nil {
		return balance, err
	}
	outcome := balance.Outcome(a.AtMove)
	if empty := list.Filter(a.Shards, func(shard membership.Goal) bool { return outcome[shard.Owner.ID].IsZero() }); empty != nil {
		a.c.note(fmt.Sprintf("There is too little load to give %s a share, so the cluster is balanced by slots.", phrase.Count(len(empty), "master")))
		o.By = ""
		return mover.planRebalance(ctx, o, balance.Options)
	}
	return balance, nil
}

// Run returns what has moved even if it fails. That is nil if no move began.
func (a *Apply) Run(ctx context.Context) (moved *MoveResult, err error) {
	c := a.c
	end := c.startTask("")
	defer func() { end() }()
	result, err := c.operator().Apply(ctx, a.ApplyPlan, func(ctx context.Context) (err error) {
		end()
		defer func() { end = c.startTask("") }()
		// Even a move of no slots runs, since it clears what a killed one has left.
		moved, err = a.Balance.runLater(ctx, func(move reshard.Move) reshard.Move {
			return reshard.Move{From: a.MasterOf(c.Snapshot, move.From), To: a.MasterOf(c.Snapshot, move.To), Slots: move.Slots}
		})
		return err
	})
	c.Snapshot = cmp.Or(result, c.Snapshot)
	return moved, err
}
