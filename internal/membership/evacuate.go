package membership

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// EvacuationPlan takes every master off some nodes, so that they can be stopped.
type EvacuationPlan struct {
	Nodes     []*cluster.Node
	Failovers []*FailoverPlan
	// Masters is how many own slots, and Remaining how many of them answer without the nodes.
	Masters, Remaining int
	// AllSlots says whether those serve every slot.
	AllSlots bool
	Warnings []string
}

// KeepsMajority reports whether the masters that remain can still elect one.
func (p *EvacuationPlan) KeepsMajority() bool { return 2*p.Remaining > p.Masters }

// PlanEvacuation refuses unless the cluster keeps all slots and a majority without the nodes.
// A single replica may go from a cluster that has lost those already, unless it is needed.
func PlanEvacuation(s *cluster.Snapshot, nodes []*cluster.Node, facts ShardFacts) (*EvacuationPlan, error) {
	plan := &EvacuationPlan{Nodes: nodes}
	stays := func(n *cluster.Node) bool { return !slices.Contains(nodes, n) }
	var served cluster.SlotSet
	var promoted []*cluster.Node
	for _, master := range s.Filter(ownsSlots) {
		plan.Masters++
		replicas := s.Replicas(master.ID)
		switch {
		case nodestate.Of(master) == nodestate.Down && (!stays(master) || slices.ContainsFunc(replicas, func(n *cluster.Node) bool { return !stays(n) && n.Reachable() })):
			return nil, fmt.Errorf("the master %s %s, so its shard can spare no node; wait for its failover, or see 'rcm check %s'", master, nodestate.Describe(master), s.Entry)
		case nodestate.Of(master) == nodestate.Down:
			continue
		case !stays(master):
			replica := bestReplica(s, master, answering(replicas, stays), Graceful, facts, promoted)
			if replica == nil {
				return nil, fmt.Errorf("%s has no replica elsewhere that answers, so the cluster would lose %s; add one with 'rcm add-node --replica --master-id %s'",
					master, phrase.Slots(master.Slots), master.ID.Short())
			}
			failover, err := planHandover(s, replica, facts)
			if err != nil {
				return nil, err
			}
			if from, to := master.Info.Version(), replica.Info.Version(); !compat.ReleaseLoads(from, to) {
				plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s runs %s, so %s on %s must be upgraded before it can sync from it in full", replica, to, master, from))
			} else if compat.Older(to, from) {
				plan.Warnings = append(plan.Warnings, fmt.Sprintf("%s runs %s, which is older than the %s of its master", replica, to, from))
			}
			plan.Failovers, promoted = append(plan.Failovers, failover), append(promoted, replica)
		}
		plan.Remaining, served = plan.Remaining+1, served.Union(master.Slots)
		plan.warnOfReplicas(master, append(replicas, master), stays)
	}
	plan.AllSlots = served.Len() == cluster.SlotCount
	if (plan.AllSlots && plan.KeepsMajority()) || len(nodes) == 1 && !ownsSlots(nodes[0]) {
		return plan, nil
	}
	return nil, fmt.Errorf("without %s, %d of %s would answer, and nobody would serve %s; see 'rcm check %s'",
		phrase.List(nodes), plan.Remaining, phrase.Count(plan.Masters, "master"), phrase.Slots(cluster.AllSlots().Minus(served)), s.Entry)
}

func (p *EvacuationPlan) warnOfReplicas(master *cluster.Node, shard []*cluster.Node, stays func(*cluster.Node) bool) {
	left := answering(shard, stays)
	switch {
	case len(left) == len(answering(shard, nil)):
	case health.NeedsReplicas(master) && len(left) == 1:
		p.Warnings = append(p.Warnings, fmt.Sprintf("%s will have no replica while the nodes are down, and so will refuse writes (min-replicas-to-write)", left[0]))
	case health.NeedsReplicas(master):
		p.Warnings = append(p.Warnings, fmt.Sprintf("%s will have %s while the nodes are down, and take no writes if that is below min-replicas-to-write",
			phrase.Slots(master.Slots), phrase.Count(len(left)-1, "replica")))
	}
}

func ownsSlots(n *cluster.Node) bool { return n.IsMaster() && !n.Slots.IsZero() }

// answering returns the nodes that answer and that keep accepts, which may be nil.
func answering(nodes []*cluster.Node, keep func(*cluster.Node) bool) []*cluster.Node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *cluster.Node) bool { return !n.Reachable() || keep != nil && !keep(n) })
}

// Evacuate runs the failovers one at a time, since two elections at once can split the vote. It
// plans afresh before each, and returns the plan with nothing left to do.
func (o Operator) Evacuate(ctx context.Context, plan *EvacuationPlan, done func(*FailoverPlan)) (*EvacuationPlan, error) {
	// The servers may promote a node again by themselves.
	for range 2*len(plan.Nodes) + 1 {
		if len(plan.Failovers) == 0 {
			return plan, nil
		}
		if err := o.Failover(ctx, plan.Failovers[0]); err != nil {
			return nil, err
		}
		done(plan.Failovers[0])
		s, err := o.Client.Observe(ctx)
		if err != nil {
			return nil, err
		}
		nodes := s.Filter(func(n *cluster.Node) bool {
			return slices.ContainsFunc(plan.Nodes, func(old *cluster.Node) bool { return old.ID == n.ID })
		})
		if plan, err = o.PlanEvacuation(ctx, s, nodes); err != nil {
			return nil, err
		}
	}
	return nil, cmp.Or(context.Cause(ctx), fmt.Errorf("%s keeps becoming a master; see the nodes' logs", plan.Nodes[0]))
}

// PlanEvacuation examines the shards that have to fail over, and plans.
func (o Operator) PlanEvacuation(ctx context.Context, s *cluster.Snapshot, nodes []*cluster.Node) (*EvacuationPlan, error) {
	return PlanEvacuation(s, nodes, o.Examine(ctx, s, answering(nodes, ownsSlots)...))
}
