package membership

import (
	"context"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// planHandover is a graceful failover to a replica that rcm has chosen.
func planHandover(s *cluster.Snapshot, replica *cluster.Node, facts gate.Facts, masterLeaves bool) (*FailoverPlan, error) {
	return PlanFailover(s, replica, gate.Promotion{Mode: gate.Graceful, MasterLeaves: masterLeaves}, facts)
}

// HandOver promotes a replica if it is in sync and has all of its master's keys. A master that
// leaves is not waited for to sync afterwards.
func (o Operator) HandOver(ctx context.Context, s *cluster.Snapshot, replica *cluster.Node, masterLeaves bool) error {
	master := s.Node(replica.MasterID)
	if master == nil {
		return leftError(replica.MasterID)
	}
	facts, err := o.Examine(ctx, s, master)
	if err != nil {
		return err
	}
	plan, err := planHandover(s, replica, facts, masterLeaves)
	if err != nil {
		return err
	}
	return o.Failover(ctx, plan)
}
