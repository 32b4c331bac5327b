package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SpreadPlan leads a running cluster to a better placement.
type SpreadPlan struct {
	placement.Plan
	// Missed are the goals that the result still misses.
	Missed []placement.Risk
	// Evacuated are the nodes whose marks are cleared.
	Evacuated []*cluster.Node
	Risks     []risk.Risk

	request gate.Promotion // of each failover
}

// PlanSpread plans for the shards that own slots and the nodes that answer. With force, a
// replica that has diverged may be promoted.
func PlanSpread(s *cluster.Snapshot, zones placement.Zones, facts gate.Facts, force bool) (*SpreadPlan, error) {
	if err := health.Require(s); err != nil {
		return nil, err
	}
	plan := &SpreadPlan{Plan: placement.Spread(zones.Shards(s)), Evacuated: marked(s.Nodes, facts)}
	plan.Missed = placement.Risks(plan.Shards)
	plan.request = gate.Promotion{Mode: gate.Graceful, Named: true}
	if force {
		plan.request.Asked = risk.Force
	}
	changed := map[cluster.NodeID]bool{} // the nodes whose roles an earlier step changes, so that s is out of date for them
	for _, step := range slices.Concat(plan.Rounds...) {
		node, from := s.Node(step.Node.ID()), s.Node(step.From.ID())
		var verdict gate.Verdict
		switch {
		case step.Action == placement.Resync:
			f, err := gate.Follow(s, gate.Following{Node: node, Master: s.Node(step.To.ID()), Drained: changed[node.ID] || changed[from.ID]}, facts)
			if err != nil {
				return nil, err
			}
			verdict, changed[step.To.ID()] = f.Verdict, true
		case changed[node.ID] || node.MasterID != from.ID:
			verdict.Risks = gate.Succeed(s, gate.Promotion{Replica: node, Master: from}, facts)
		default:
			failover, err := PlanFailover(s, node, plan.request, facts)
			if err != nil {
				return nil, err
			}
			verdict = failover.Verdict
		}
		plan.Risks, changed[node.ID], changed[from.ID] = append(plan.Risks, verdict.Risks...), true, true
	}
	return plan, nil
}

// Spread runs the plan a round at a time. It looks at the cluster before each
// round, and stops if a step is no longer safe.
func (o Operator) Spread(ctx context.Context, plan *SpreadPlan) error {
	if err := o.unmark(ctx, plan.Evacuated...); err != nil {
		return err
	}
	for _, round := range plan.Rounds {
		wait := nodestate.Wait{MaxWait: o.settleTimeout()}
		s, err := wait.Observe(ctx, o.Client, nil)
		if err == nil {
			err = wait.Require(s)
		}
		if err != nil {
			return err
		}
		facts, err := o.Examine(ctx, s, s.Filter(func(n *cluster.Node) bool {
			return slices.ContainsFunc(round, func(step placement.Step) bool { return n.ID == step.From.ID() || n.ID == step.To.ID() })
		})...)
		if err != nil {
			return err
		}
		failover, resyncs, err := plan.prepare(s, round, facts)
		if err == nil && failover != nil {
			err = o.Failover(ctx, failover)
		}
		if err != nil {
			return err
		}
		if err := o.repoint(ctx, s, resyncs); err != nil {
			return err
		}
		for _, resync := range resyncs {
			o.clearRejections(ctx, resync.Node)
		}
	}
	return nil
}

// prepare gates the steps of a round again, on the cluster as it is now.
func (p *SpreadPlan) prepare(s *cluster.Snapshot, round []placement.Step, facts gate.Facts) (failover *FailoverPlan, resyncs []gate.Following, err error) {
	if err := health.Require(s); err != nil {
		return nil, nil, err
	}
	for _, step := range round {
		node, from, to := s.Node(step.Node.ID()), s.Node(step.From.ID()), s.Node(step.To.ID())
		switch {
		case node == nil || from == nil || node.MasterID != from.ID || step.Action == placement.Resync && (to == nil || !to.IsMaster()):
			return nil, nil, fmt.Errorf("roles around %s have changed since the plan was made; run 'rcm spread' again", health.NameOf(s, step.Node.ID()))
		case step.Action == placement.Failover:
			if failover, err = PlanFailover(s, node, p.request, facts); err != nil {
				return nil, nil, err
			}
		case !slices.ContainsFunc(s.Replicas(from.ID), func(n *cluster.Node) bool { return n != node && gate.OutOfSync(n, from) == nil }):
			return nil, nil, fmt.Errorf("%s has become the only synced replica of %s, so it stays; run 'rcm spread' again", node, from)
		default:
			resync, err := gate.Follow(s, gate.Following{Node: node, Master: to}, facts)
			if err != nil {
				return nil, nil, err
			}
			resyncs = append(resyncs, resync)
		}
	}
	return failover, resyncs, nil
}
