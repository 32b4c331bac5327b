package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SpreadPlan leads a running cluster to a better placement.
type SpreadPlan struct {
	placement.Plan
	// Risks are the goals that the result still misses.
	Risks []placement.Risk
	// Losses say what the promotion of replicas that have diverged will cost.
	Losses []string

	// accepted are the diverged replicas that may be promoted.
	accepted []cluster.NodeID
}

// PlanSpread plans for the shards that own slots and the nodes that answer. Only with
// force does it promote a replica that has diverged.
func PlanSpread(s *cluster.Snapshot, zones placement.Zones, facts ShardFacts, force bool) (*SpreadPlan, error) {
	if err := health.Require(s); err != nil {
		return nil, err
	}
	plan := &SpreadPlan{Plan: placement.Spread(zones.Shards(s))}
	plan.Risks = placement.Risks(plan.Shards)
	resynced := map[cluster.NodeID]bool{}
	for _, step := range slices.Concat(plan.Rounds...) {
		replica := s.Node(step.Node.ID())
		d, diverged := facts.Diverged[replica.ID]
		switch {
		case step.Action == placement.Resync:
			resynced[replica.ID] = true
		case !diverged || resynced[replica.ID]:
		case !force:
			return nil, facts.checkNotDiverged(replica, s.Node(replica.MasterID))
		default:
			plan.accepted = append(plan.accepted, replica.ID)
			plan.Losses = append(plan.Losses, fmt.Sprintf("%s differs from its master, and its promotion loses the difference: %s", replica, d))
		}
	}
	return plan, nil
}

// Spread runs the plan a round at a time. It looks at the cluster before each
// round, and stops if a step is no longer safe.
func (o Operator) Spread(ctx context.Context, plan *SpreadPlan) error {
	for _, round := range plan.Rounds {
		wait := nodestate.Wait{MaxWait: o.settleTimeout()}
		s, err := wait.Observe(ctx, o.Client, nil)
		if err == nil {
			err = wait.Require(s)
		}
		if err != nil {
			return err
		}
		var facts ShardFacts
		for _, step := range round {
			if master := s.Node(step.From.ID()); step.Action == placement.Failover && master != nil && !slices.Contains(plan.accepted, step.Node.ID()) {
				facts = o.Examine(ctx, s, master)
			}
		}
		failover, resyncs, err := prepare(s, round, facts)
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
func prepare(s *cluster.Snapshot, round []placement.Step, facts ShardFacts) (failover *FailoverPlan, resyncs []role, err error) {
	if err := health.Require(s); err != nil {
		return nil, nil, err
	}
	for _, step := range round {
		node, from, to := s.Node(step.Node.ID()), s.Node(step.From.ID()), s.Node(step.To.ID())
		switch {
		case node == nil || from == nil || node.MasterID != from.ID || step.Action == placement.Resync && (to == nil || !to.IsMaster()):
			return nil, nil, fmt.Errorf("roles around %s have changed since the plan was made; run 'rcm spread' again", health.NameOf(s, step.Node.ID()))
		case step.Action == placement.Failover:
			if failover, err = PlanFailover(s, node, Graceful, facts); err != nil {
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
	if err := o.awaitGoal(ctx, goalIn(s, roles...)); err != nil {
		return err
	}
	for _, r := range roles {
		o.clearRejections(ctx, r.node)
	}
	return nil
}
