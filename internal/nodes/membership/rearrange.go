package membership

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// EvacuationPlan takes every master off some nodes, so that they can be stopped.
type EvacuationPlan struct {
	Nodes     []*cluster.Node
	Failovers []*FailoverPlan
	// Masters is how many masters own slots, and Remaining how many will answer once the nodes are gone.
	Masters, Remaining int
	// AllSlots says whether the remaining masters serve every slot.
	AllSlots bool
	Risks    []risk.Risk
}

// KeepsMajority reports whether the remaining masters are enough for an election.
func (p *EvacuationPlan) KeepsMajority() bool { return 2*p.Remaining > p.Masters }

// PlanEvacuation refuses unless the cluster keeps all slots and a majority without the nodes. As an
// exception, a single replica may leave a cluster that lacks those already, unless its shard needs it.
func PlanEvacuation(s *cluster.Snapshot, nodes []*cluster.Node, facts gate.Facts) (*EvacuationPlan, error) {
	masters := s.Filter(ownsSlots)
	plan := &EvacuationPlan{Nodes: nodes, Masters: len(masters)}
	stays := func(n *cluster.Node) bool { return !slices.Contains(nodes, n) }
	var served cluster.SlotSet
	var promoted []*cluster.Node
	for _, master := range masters {
		replicas, successor := s.Replicas(master.ID), (*cluster.Node)(nil)
		switch {
		case nodestate.Of(master) == nodestate.Down && (!stays(master) || slices.ContainsFunc(replicas, func(n *cluster.Node) bool { return !stays(n) && n.Reachable() })):
			return nil, advice.Errorf("the master %s %s, so its shard can spare no node; wait for its failover, or see: %s", master, nodestate.Describe(master), advice.Run("check", s.Entry))
		case nodestate.Of(master) == nodestate.Down:
			continue
		case !stays(master):
			replica := bestReplica(s, master, answering(replicas, stays), gate.Graceful, facts, promoted)
			if replica == nil {
				return nil, advice.Errorf("%s has no replica elsewhere that answers, so the cluster would lose %s; add one: %s",
					master, phrase.Slots(master.Slots), advice.AddReplica(s.Entry, master))
			}
			failover, err := planHandover(s, replica, facts, true)
			if err != nil {
				return nil, err
			}
			plan.Failovers, plan.Risks = append(plan.Failovers, failover), append(plan.Risks, failover.Risks...)
			promoted, successor = append(promoted, replica), replica
		}
		plan.Remaining, served = plan.Remaining+1, served.Union(master.Slots)
		away := slices.Concat(nodes, answering(replicas, gate.IsEvacuated))
		for _, node := range slices.DeleteFunc(append(replicas, master), stays) {
			stop, err := gate.Erase(s, gate.Erasure{Node: node, With: away, Successor: successor}, facts)
			if err != nil {
				return nil, err
			}
			plan.Risks = append(plan.Risks, stop.Risks...)
		}
	}
	plan.AllSlots = served.Len() == cluster.SlotCount
	if (plan.AllSlots && plan.KeepsMajority()) || len(nodes) == 1 && !ownsSlots(nodes[0]) {
		return plan, nil
	}
	return nil, advice.Errorf("without %s, %d of %s would answer, and nobody would serve %s; see: %s",
		phrase.List(nodes), plan.Remaining, phrase.Count(plan.Masters, "master"), phrase.Slots(cluster.AllSlots().Minus(served)), advice.Run("check", s.Entry))
}

// Evacuate marks the nodes, and runs the failovers one at a time, since two elections at once can
// split the vote. It plans afresh before each. At the end it replaces the plan with the state that
// it has verified, and the failovers that led there.
func (o Operator) Evacuate(ctx context.Context, plan *EvacuationPlan) error {
	// Mark first, so that another rcm cannot promote one of the nodes after this run has checked it.
	markRisks, err := o.mark(ctx, plan.Nodes)
	if err != nil {
		return err
	}
	var done []*FailoverPlan
	// There are spare rounds, since the servers may promote a node again by themselves.
	for range 2*len(plan.Nodes) + 1 {
		s, err := o.Client.Observe(ctx)
		if err != nil {
			return err
		}
		left, err := o.PlanEvacuation(ctx, s, s.Filter(func(n *cluster.Node) bool {
			return slices.ContainsFunc(plan.Nodes, func(old *cluster.Node) bool { return old.ID == n.ID })
		}))
		if err != nil {
			return err
		}
		if err := o.Consent.Require(left.Risks...); err != nil {
			return err
		}
		// A missing mark is refused only after the failovers: a preStop hook's node stops whatever rcm returns.
		if len(left.Failovers) == 0 {
			left.Failovers = done
			*plan = *left
			return o.Consent.Require(markRisks...)
		}
		if err := o.Failover(ctx, left.Failovers[0]); err != nil {
			return err
		}
		done = append(done, left.Failovers[0])
	}
	return cmp.Or(context.Cause(ctx), fmt.Errorf("%s keeps becoming a master; see the nodes' logs", plan.Nodes[0]))
}

// PlanEvacuation examines the shards that have to fail over, and plans.
func (o Operator) PlanEvacuation(ctx context.Context, s *cluster.Snapshot, nodes []*cluster.Node) (*EvacuationPlan, error) {
	facts, err := o.Examine(ctx, s, answering(nodes, ownsSlots)...)
	if err != nil {
		return nil, err
	}
	others, err := o.ReadFacts(ctx, s.Filter(func(master *cluster.Node) bool {
		return !slices.Contains(nodes, master) && slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return n.MasterID == master.ID })
	})...)
	if err != nil {
		return nil, err
	}
	maps.Copy(facts, others)
	return PlanEvacuation(s, nodes, facts)
}

func (o Operator) mark(ctx context.Context, nodes []*cluster.Node) (risks []risk.Risk, err error) {
	for _, node := range answering(nodes, nil) {
		switch err := o.Client.Conn(node).Do(ctx, "CONFIG", "SET", gate.MarkSetting, gate.EvacuationMark(node)).Err; {
		case cluster.Refused(err):
			risks = append(risks, risk.Risk{
				Code: unmarked, Flag: risk.Downtime, Subject: string(node.ID), Remedy: "allow CONFIG SET",
				Message: fmt.Sprintf("%s is no master now, but could not be marked as evacuated (%v), so another evacuate or restart could promote it", node, err),
			})
		case err != nil:
			return nil, err
		}
	}
	return risks, nil
}

// marked returns the nodes that are marked as evacuated. INFO shows the mark only on a replica.
func marked(nodes []*cluster.Node, facts gate.Facts) []*cluster.Node {
	return answering(nodes, func(n *cluster.Node) bool {
		return gate.IsEvacuated(n) || facts[n.ID].Settings[gate.MarkSetting] == gate.EvacuationMark(n)
	})
}

func (o Operator) unmark(ctx context.Context, nodes ...*cluster.Node) error {
	return list.Try(nodes, func(node *cluster.Node) error {
		o.report(Step{Action: Unmark, Node: node})
		return o.Client.Conn(node).Do(ctx, "CONFIG", "SET", gate.MarkSetting, "100").Err
	})
}

// SpreadPlan leads a running cluster to a better placement.
type SpreadPlan struct {
	placement.Plan
	Missed    []placement.Risk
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
		switch {
		case step.Action == placement.Resync:
			f, err := gate.Follow(s, gate.Following{Node: node, Master: s.Node(step.To.ID()), Drained: changed[node.ID] || changed[from.ID]}, facts)
			if err != nil {
				return nil, err
			}
			plan.Risks, changed[step.To.ID()] = append(plan.Risks, f.Risks...), true
		case changed[node.ID] || node.MasterID != from.ID:
			plan.Risks = append(plan.Risks, gate.Succeed(s, gate.Promotion{Replica: node, Master: from}, facts)...)
		default:
			failover, err := PlanFailover(s, node, plan.request, facts)
			if err != nil {
				return nil, err
			}
			plan.Risks = append(plan.Risks, failover.Risks...)
		}
		changed[node.ID], changed[from.ID] = true, true
	}
	return plan, nil
}

// Spread runs the plan a round at a time, and stops before a step that is no longer safe.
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
