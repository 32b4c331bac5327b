package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FailoverOptions name the replica to promote, or a master to promote its best replica.
type FailoverOptions struct {
	Node            string
	Force, Takeover bool
}

// Failover promotes a replica.
type Failover struct {
	*membership.FailoverPlan
	Review Review
	c      *Cluster
}

// PlanFailover examines the node's shard. It writes the replica that it picks into the options,
// because under traffic a second plan could prefer another.
func (c *Cluster) PlanFailover(ctx context.Context, o *FailoverOptions) (*Failover, error) {
	request, operator := gate.Promotion{Mode: gate.Graceful}, c.operator()
	switch {
	case o.Takeover:
		request.Mode, request.Asked = gate.Takeover, risk.Takeover
	case o.Force:
		request.Mode, request.Asked = gate.Force, risk.Force
	}
	var needed needs
	urgent := request.Mode != gate.Graceful
	if urgent { // the master may be the very node that hangs
		operator.SettleTimeout = time.Second
		needed = func(s *cluster.Snapshot, n *cluster.Node) bool {
			named, _ := s.Find(o.Node) // a wrong name is reported below
			return named != nil && n.IsReplica() && (n == named || n.MasterID == named.ID)
		}
	}
	if err := c.observeLocked(ctx, needed); err != nil {
		return nil, err
	}
	node, err := find(c.Snapshot, o.Node)
	if err != nil {
		return nil, err
	}
	facts, err := operator.Examine(ctx, c.Snapshot, cmp.Or(c.Snapshot.Node(node.MasterID), node))
	if err != nil && !urgent {
		return nil, err
	}
	request.Named = node.IsReplica()
	plan, err := membership.PlanFailover(c.Snapshot, node, request, facts)
	switch {
	case errors.Is(err, gate.ErrNotInSync):
		return nil, fmt.Errorf("%w; --force promotes it anyway, and loses the writes that it lacks", err)
	case errors.Is(err, gate.ErrNoMajority):
		return nil, fmt.Errorf("%w; --takeover does without one", err)
	case err != nil:
		return nil, err
	}
	o.Node = string(plan.Replica.ID)
	failover := &Failover{plan, Review{Risks: plan.Risks}, c}
	failover.Review.warnOfCopies(plan.Copies)
	return failover, nil
}

// Run returns when every node agrees.
func (f *Failover) Run(ctx context.Context) error {
	defer f.c.startTask("")()
	return f.c.operator().Failover(ctx, f.FailoverPlan)
}

// Spread evens out masters and replicas over hosts and zones.
type Spread struct {
	*membership.SpreadPlan
	Review Review
	Zones  placement.Zones
	c      *Cluster
}

// PlanSpread examines every shard. With force, a replica that has diverged may be promoted.
func (c *Cluster) PlanSpread(ctx context.Context, given []Zone, force bool) (*Spread, error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	zones, err := c.zonesOf(ctx, given, c.Snapshot.Nodes)
	if err != nil {
		return nil, err
	}
	facts, err := c.operator().Examine(ctx, c.Snapshot, c.Snapshot.Masters()...)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanSpread(c.Snapshot, zones, facts, force)
	if err != nil {
		return nil, err
	}
	review := Review{Risks: plan.Risks, Harmless: len(plan.Rounds)+len(plan.Evacuated) == 0}
	review.warnOfPlacement("", plan.Missed)
	if plan.NeedsSpare {
		review.warnf("moving replicas would help, but each is the only synced one of its shard; add a spare with 'rcm add-node --replica' and run this again")
	}
	return &Spread{plan, review, zones, c}, nil
}

// Run takes the plan's rounds in turn.
func (s *Spread) Run(ctx context.Context) error {
	defer s.c.startTask("")()
	return s.c.operator().Spread(ctx, s.SpreadPlan)
}

// Evacuation takes every master off some nodes.
type Evacuation struct {
	*membership.EvacuationPlan
	Review Review
	c      *Cluster
}

// PlanEvacuation examines the shards whose masters are at the sites. For one node it serves as a
// preStop hook: it waits for another rcm's lock, and needs none for a replica.
func (c *Cluster) PlanEvacuation(ctx context.Context, sites []Site, zones []Zone) (*Evacuation, error) {
	// A hook cannot wait for nodes that are loading.
	if err := c.Observe(ctx, func(*cluster.Snapshot, *cluster.Node) bool { return false }); err != nil {
		return nil, err
	}
	nodes, err := c.nodesAt(ctx, sites, zones)
	c.lock.spared = len(nodes) == 1 && nodes[0].Slots.IsZero()
	if err == nil && !c.lock.spared {
		lock := c.lockAndRefresh
		if len(nodes) == 1 {
			lock = c.awaitLock
		}
		if err = lock(ctx); err == nil {
			nodes, err = c.nodesAt(ctx, sites, zones)
		}
	}
	if err != nil {
		return nil, err
	}
	plan, err := c.operator().PlanEvacuation(ctx, c.Snapshot, nodes)
	if err != nil {
		return nil, err
	}
	return &Evacuation{plan, Review{Risks: plan.Risks, Harmless: len(plan.Failovers) == 0}, c}, nil
}

// Run returns the state that it has verified, with the failovers that led there.
func (e *Evacuation) Run(ctx context.Context) (*membership.EvacuationPlan, error) {
	defer e.c.startTask("")()
	var failovers []*membership.FailoverPlan
	outcome, err := e.c.operator().Evacuate(ctx, e.EvacuationPlan, func(f *membership.FailoverPlan) { failovers = append(failovers, f) })
	if err != nil {
		return nil, err
	}
	outcome.Failovers = failovers
	return outcome, nil
}
