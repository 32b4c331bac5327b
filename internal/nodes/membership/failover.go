package membership

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FailoverPlan is the promotion of one replica.
type FailoverPlan struct {
	gate.Promotion

	cluster *cluster.Snapshot
}

// AbandonsData reports whether the replica has diverged, or may have none of its master's data.
func (p *FailoverPlan) AbandonsData() bool { return slices.ContainsFunc(p.Risks, abandonsData) }

func abandonsData(r risk.Risk) bool { return r.Code == gate.Diverged || r.Code == gate.NeverSynced }

// PlanFailover plans the promotion of a replica or, given a master, of its best replica. It ignores
// the Replica and the Master in the request.
func PlanFailover(s *cluster.Snapshot, node *cluster.Node, request gate.Promotion, facts gate.Facts) (_ *FailoverPlan, err error) {
	plan := &FailoverPlan{Promotion: request, cluster: s}
	plan.Replica, plan.Master = node, s.Node(node.MasterID)
	if node.IsMaster() {
		plan.Replica, plan.Master = bestReplica(s, node, liveReplicas(s, node), request.Mode, facts, nil), node
	}
	unusable := list.Filter(s.Replicas(node.ID), func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() })
	switch {
	case plan.Replica == nil && len(unusable) > 0:
		return nil, &nodestate.UnusableError{Node: unusable[0]}
	case plan.Replica == nil:
		return nil, advice.Errorf("%s has no replica that answers; add one: %s", node, advice.AddReplica(s.Entry, node))
	case nodestate.Of(plan.Replica).Unusable():
		return nil, &nodestate.UnusableError{Node: plan.Replica}
	case !plan.Replica.Reachable():
		return nil, fmt.Errorf("the replica cannot be reached: %w", plan.Replica.Err)
	case plan.Master == nil:
		return nil, advice.Errorf("%s replicates no known master; see: %s", node, advice.Run("check", s.Entry))
	case plan.Master.Slots.IsZero():
		return nil, fmt.Errorf("%s owns no slots, and servers fail over only a master that does", plan.Master)
	}
	plan.Promotion, err = gate.Promote(s, plan.Promotion, facts)
	return plan, err
}

// planHandover plans a graceful failover to a replica that rcm has chosen.
func planHandover(s *cluster.Snapshot, replica *cluster.Node, facts gate.Facts, masterLeaves bool) (*FailoverPlan, error) {
	return PlanFailover(s, replica, gate.Promotion{Mode: gate.Graceful, MasterLeaves: masterLeaves}, facts)
}

// Failover promotes the replica. It returns when every node that answers agrees,
// and the rest of the shard follows the new master.
func (o Operator) Failover(ctx context.Context, plan *FailoverPlan) error {
	if err := plan.Admit(o.Consent); err != nil {
		return err
	}
	if plan.Named && gate.IsEvacuated(plan.Replica) {
		if err := o.unmark(ctx, plan.Replica); err != nil && plan.Mode == gate.Graceful {
			return err
		}
	}
	o.report(Step{Promote, plan.Replica, plan.Master})
	s := plan.cluster
	if plan.Mode == gate.Graceful {
		if err := o.awaitElectionCooldown(ctx, plan.Replica); err != nil {
			return err
		}
		o.advanceOffset(ctx, plan.Master)
	}
	if plan.Mode != gate.Takeover {
		// A master votes only for a node that it knows to be this master's replica.
		if err := o.awaitGoal(ctx, goal{roles: withObservers(s, role{node: plan.Replica, master: plan.Master, linkOptional: true})}); err != nil {
			return err
		}
	}
	if plan.Mode == gate.Graceful {
		if err := o.awaitOneShard(ctx, s, plan.Replica, plan.Master); err != nil {
			return err
		}
	}
	if winner, err := o.Promote(ctx, plan.Promotion); err != nil {
		return err
	} else if winner != plan.Replica.ID {
		return advice.Errorf("%s was not promoted, and now follows node %s; see: %s", plan.Replica, winner.Short(), advice.Run("info", s.Entry))
	}

	roles := []role{{node: plan.Replica}}
	for _, node := range answering(append(s.Replicas(plan.Master.ID), plan.Master), func(n *cluster.Node) bool { return n != plan.Replica }) {
		// A replica whose link was broken before the failover is not required to sync after it.
		broken := node.IsReplica() && !linkIsUp(node.Info) && plan.Master.Reachable()
		roles = append(roles, role{node: node, master: plan.Replica, linkOptional: broken || node == plan.Master && plan.MasterLeaves})
	}
	return o.awaitGoal(ctx, goal{roles: withObservers(s, roles...), serving: covers(append(s.Reachable(), plan.Master))})
}

// HandOver promotes a replica if it is in sync and has all of its master's keys. If the master is
// about to leave, it need not sync afterwards.
func (o Operator) HandOver(ctx context.Context, s *cluster.Snapshot, replica *cluster.Node, masterLeaves bool) error {
	master := s.Node(replica.MasterID)
	if master == nil {
		return leftError(replica.MasterID)
	}
	return o.handOverToBest(ctx, s, master, []*cluster.Node{replica}, masterLeaves)
}

// handOverToBest is [Operator.HandOver] to the best of some replicas. There must be at least one.
func (o Operator) handOverToBest(ctx context.Context, s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, masterLeaves bool) error {
	facts, err := o.Examine(ctx, s, master)
	if err != nil {
		return err
	}
	plan, err := planHandover(s, bestReplica(s, master, replicas, gate.Graceful, facts, nil), facts, masterLeaves)
	if err != nil {
		return err
	}
	return o.Failover(ctx, plan)
}
