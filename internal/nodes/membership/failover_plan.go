package membership

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// minorLag is what any replica of a busy master can show.
const minorLag = 1 << 20

// FailoverPlan is the promotion of one replica.
type FailoverPlan struct {
	gate.Promotion

	cluster *cluster.Snapshot
}

// AbandonsData reports whether the replica has diverged, or may have none of its master's data.
func (p *FailoverPlan) AbandonsData() bool { return slices.ContainsFunc(p.Risks, abandonsData) }

func abandonsData(r risk.Risk) bool { return r.Code == gate.Diverged || r.Code == gate.NeverSynced }

// PlanFailover plans the promotion of a replica, or of a master's best replica. It fills in the
// two nodes of the request.
func PlanFailover(s *cluster.Snapshot, node *cluster.Node, request gate.Promotion, facts gate.Facts) (_ *FailoverPlan, err error) {
	plan := &FailoverPlan{Promotion: request, cluster: s}
	if plan.Replica, plan.Master = node, s.Node(node.MasterID); node.IsMaster() {
		plan.Replica, plan.Master = bestReplica(s, node, answering(s.Replicas(node.ID), nil), request.Mode, facts, nil), node
	}
	alive := slices.DeleteFunc(s.Replicas(node.ID), func(n *cluster.Node) bool { return !nodestate.Of(n).Unusable() })
	switch {
	case plan.Replica == nil && len(alive) > 0:
		return nil, &nodestate.UnusableError{Node: alive[0]}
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
	if plan.Promotion, err = gate.Promote(s, plan.Promotion, facts); err != nil {
		return nil, err
	}
	return plan, nil
}

// bestReplica prefers those that the gate finds least against. If the mode can lose writes, the
// highest offset comes before all but divergence. The last tie goes to the host with the fewest
// masters, counting those that are about to be promoted.
func bestReplica(s *cluster.Snapshot, master *cluster.Node, replicas []*cluster.Node, mode gate.Mode, facts gate.Facts, promoted []*cluster.Node) *cluster.Node {
	if len(replicas) == 0 {
		return nil
	}
	mastersOn := map[string]int{}
	for _, other := range append(s.Filter(ownsSlots), promoted...) {
		if other != master {
			mastersOn[other.Address.Host]++
		}
	}
	rank := func(replica *cluster.Node) []int {
		p, refusal := gate.Promote(s, gate.Promotion{Replica: replica, Master: master, Mode: mode}, facts)
		// Small lags change all the time, and the same cluster must give the same plan twice.
		behind, lag := 0, int(max(gate.Lag(replica, master), minorLag))
		if mode != gate.Graceful {
			behind = -int(replica.Info.Int("slave_repl_offset"))
		}
		return []int{
			oneIf(errors.Is(refusal, gate.ErrNotInSync)), oneIf(refusal != nil), oneIf(slices.ContainsFunc(p.Risks, abandonsData)), behind, len(p.Risks),
			oneIf(gate.IsEvacuated(replica)), oneIf(replica.Flags.Has(cluster.FlagNoFailover)), mastersOn[replica.Address.Host], lag,
		}
	}
	return slices.MinFunc(replicas, func(a, b *cluster.Node) int { return slices.Compare(rank(a), rank(b)) })
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}
