package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SpreadPlan leads a running cluster to a better placement.
type SpreadPlan struct {
	placement.Plan
	// Risks are the goals that the result still misses.
	Risks []placement.Risk
}

// PlanSpread plans for the shards that own slots and the nodes that answer.
func PlanSpread(s *cluster.Snapshot, zones placement.Zones) (*SpreadPlan, error) {
	if err := health.Require(s); err != nil {
		return nil, err
	}
	plan := placement.Spread(zones.Shards(s))
	return &SpreadPlan{plan, placement.Risks(plan.Shards)}, nil
}

// Spread runs the plan a round at a time. It looks at the cluster before each
// round, and stops if a step is no longer safe.
func (o Operator) Spread(ctx context.Context, plan *SpreadPlan) error {
	for _, round := range plan.Rounds {
		s, err := o.Client.Observe(ctx)
		if err != nil {
			return err
		}
		failover, resyncs, err := prepare(s, round)
		if err != nil {
			return err
		}
		if failover != nil {
			if err := o.Failover(ctx, failover); err != nil {
				return err
			}
		}
		if err := o.resync(ctx, s, resyncs); err != nil {
			return err
		}
	}
	return nil
}

// prepare checks a round against the cluster as it is.
func prepare(s *cluster.Snapshot, round []placement.Step) (failover *FailoverPlan, resyncs []role, err error) {
	if err := health.Require(s); err != nil {
		return nil, nil, err
	}
	for _, step := range round {
		node, from, to := s.Node(step.Node.ID()), s.Node(step.From.ID()), s.Node(step.To.ID())
		switch {
		case node == nil || from == nil || node.MasterID != from.ID || step.Action == placement.Resync && (to == nil || !to.IsMaster()):
			return nil, nil, fmt.Errorf("roles around %s have changed since the plan was made; run 'rcm spread' again", nameOf(s, step.Node.ID()))
		case step.Action == placement.Failover:
			if failover, err = PlanFailover(s, node, Graceful); err != nil {
				return nil, nil, err
			}
		case !slices.ContainsFunc(s.Replicas(from.ID), func(n *cluster.Node) bool { return n != node && outOfSync(n, from) == nil }):
			return nil, nil, fmt.Errorf("%s has become the only synced replica of %s, so it stays; run 'rcm spread' again", node, from)
		default:
			resyncs = append(resyncs, role{node: node, master: to})
		}
	}
	return failover, resyncs, nil
}

func (o Operator) resync(ctx context.Context, s *cluster.Snapshot, roles []role) error {
	if len(roles) == 0 {
		return nil
	}
	for _, r := range roles {
		o.report(Step{Replicate, r.node, r.master})
	}
	if err := forAll(ctx, roles, func(r role) error { return o.replicate(ctx, r) }); err != nil {
		return err
	}
	return o.settle(ctx, goalIn(s, roles...))
}
