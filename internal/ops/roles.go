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

// FailoverOptions name the replica to promote, or the master whose best replica is.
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
	var needs Needs
	urgent := request.Mode != gate.Graceful
	if urgent { // the master may be the very node that hangs
		operator.SettleTimeout = time.Second
		needs = func(s *cluster.Snapshot, n *cluster.Node) bool {
			named, _ := s.Find(o.Node) // a wrong name is reported below
			return named != nil && n.IsReplica() && (n == named || n.MasterID == named.ID)
		}
	}
	if err := c.observeLocked(ctx, needs); err != nil {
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
	if review.warnOfPlacement("", plan.Missed); plan.NeedsSpare {
		review.warnf("moving replicas would help, but each is the only synced one of its shard; add a spare with 'rcm add-node --replica' and run this again")
	}
	return &Spread{plan, review, zones, c}, nil
}

// Run takes the plan's rounds in turn.
func (s *Spread) Run(ctx context.Context) error {
	defer s.c.startTask("")()
	return s.c.operator().Spread(ctx, s.SpreadPlan)
}
