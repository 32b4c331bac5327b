package ops

import (
	"cmp"
	"context"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (c *Cluster) operator() membership.Operator {
	return membership.Operator{
		Client: c.Client, SettleTimeout: c.SettleTimeout, SyncTimeout: c.SyncTimeout, PreferIPv6: c.PreferIPv6, Consent: c.Consent,
		Report: func(event membership.Event) { c.Report(NodeChange{event}) },
	}
}

// InspectServers asks servers that are to join about themselves, and waits for those that are starting.
func (c *Cluster) InspectServers(ctx context.Context, addresses []cluster.Address, maxWait time.Duration) ([]membership.Candidate, error) {
	return c.operator().InspectServers(ctx, addresses, maxWait)
}

// InspectLocked is [Cluster.ObserveLocked] for given servers that are no cluster yet.
func (c *Cluster) InspectLocked(ctx context.Context, maxWait time.Duration) (context.Context, []membership.Candidate, error) {
	candidates, err := c.InspectServers(ctx, c.Given, maxWait)
	if err != nil || c.DryRun {
		return ctx, candidates, err
	}
	var views []*cluster.View
	for _, candidate := range candidates {
		if candidate.Err != nil { // no plan can be made
			return ctx, candidates, nil //nolint:nilerr // the planner names every server that is unfit
		}
		views = append(views, candidate.Node.View)
	}
	if ctx, err = c.lockNodes(ctx, cluster.NewSnapshot(views[0], views[1:]...)); err != nil {
		return ctx, nil, err
	}
	candidates, err = c.InspectServers(ctx, c.Given, 0)
	return ctx, candidates, err
}

// Create forms a cluster.
func (c *Cluster) Create(ctx context.Context, plan *membership.CreatePlan) error {
	defer c.startTask("")()
	return c.operator().Create(ctx, plan)
}

// PlanFailover examines the shard of a node, which may be its master or the replica to promote.
func (c *Cluster) PlanFailover(ctx context.Context, node *cluster.Node, request gate.Promotion) (*membership.FailoverPlan, error) {
	operator := c.operator()
	urgent := request.Mode != gate.Graceful
	if urgent {
		operator.SettleTimeout = time.Second
	}
	facts, err := operator.Examine(ctx, c.Snapshot, cmp.Or(c.Snapshot.Node(node.MasterID), node))
	if err != nil && !urgent { // the master may be failing just now
		return nil, err
	}
	return membership.PlanFailover(c.Snapshot, node, request, facts)
}

// Failover promotes a replica.
func (c *Cluster) Failover(ctx context.Context, plan *membership.FailoverPlan) error {
	defer c.startTask("")()
	return c.operator().Failover(ctx, plan)
}

// PlanSpread examines every shard. With force, a replica that has diverged may be promoted.
func (c *Cluster) PlanSpread(ctx context.Context, zones placement.Zones, force bool) (*membership.SpreadPlan, error) {
	facts, err := c.operator().Examine(ctx, c.Snapshot, c.Snapshot.Masters()...)
	if err != nil {
		return nil, err
	}
	return membership.PlanSpread(c.Snapshot, zones, facts, force)
}

// Spread evens out masters and replicas over hosts and zones.
func (c *Cluster) Spread(ctx context.Context, plan *membership.SpreadPlan) error {
	defer c.startTask("")()
	return c.operator().Spread(ctx, plan)
}
