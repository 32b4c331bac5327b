package ops

import (
	"context"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Evacuation takes every master off some nodes.
type Evacuation struct {
	*membership.EvacuationPlan
	c *Cluster
}

// PlanEvacuation examines the shards whose masters are among the nodes.
func (c *Cluster) PlanEvacuation(ctx context.Context, nodes []*cluster.Node) (*Evacuation, error) {
	plan, err := c.operator().PlanEvacuation(ctx, c.Snapshot, nodes)
	return &Evacuation{plan, c}, err
}

// Run returns the state that it has verified, with the failovers that led there.
func (e *Evacuation) Run(ctx context.Context) (*membership.EvacuationPlan, error) {
	defer e.c.startTask("")()
	var failovers []*membership.FailoverPlan
	outcome, err := e.c.operator().Evacuate(ctx, e.EvacuationPlan, func(f *membership.FailoverPlan) { failovers = append(failovers, f) })
	if err != nil {
		return nil, err
	}
	outcome.Failovers = failovers
	return outcome, nil
}
