package ops

import (
	"context"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Add joins a server to the cluster, and then perhaps gives it slots.
type Add struct {
	*membership.AddPlan
	// Share is nil unless a rebalance follows.
	Share *Move
	c     *Cluster
}

// ShareOptions say how a new master gets its slots.
type ShareOptions struct {
	Move reshard.Options
	// Weights is given the cluster as it will be with the new master.
	Weights func(*cluster.Snapshot) (map[cluster.NodeID]float64, error)
}

// AddResult says that the node has joined. Moved is nil if no move began.
type AddResult struct{ Moved *MoveResult }

// InspectJoin reads what the addition of a server depends on.
func (c *Cluster) InspectJoin(ctx context.Context, candidate membership.Candidate) (membership.JoinState, error) {
	if candidate.Err != nil {
		return membership.JoinState{}, ConnectError{candidate.Err}
	}
	return c.operator().InspectJoin(ctx, c.Snapshot, candidate)
}

// NewcomerWarnings says how the settings of a server that is to join differ from
// the cluster's. It passes over what rcm may not read.
func (c *Cluster) NewcomerWarnings(ctx context.Context, node *cluster.Node) []string {
	members := c.Snapshot.Filter(func(n *cluster.Node) bool { return n.Reachable() && n.ID != node.ID })
	nodes := append([]*cluster.Node{node}, members...)
	facts := map[cluster.NodeID]health.Facts{}
	for i, answer := range cluster.AskAll(nodes, func(n *cluster.Node) health.Facts {
		return ask(ctx, c.Client.Conn(n), setupQueries(n, health.SharedSettings()))
	}) {
		facts[nodes[i].ID] = answer
	}
	return health.NewcomerWarnings(node, members, facts)
}

// PlanAdd also plans a rebalance, if share is not nil. That is done before the node joins, so
// that one question covers both, and a node that could not take slots is not added.
func (c *Cluster) PlanAdd(ctx context.Context, join membership.JoinState, options membership.AddOptions, share *ShareOptions) (*Add, error) {
	plan, err := membership.PlanAdd(join, options)
	if err != nil {
		return nil, err
	}
	add := &Add{AddPlan: plan, c: c}
	if share == nil {
		return add, nil
	}
	mover, err := c.PrepareMove(ctx, share.Move)
	if err != nil {
		return nil, err
	}
	present := c.Snapshot
	defer func() { c.Snapshot = present }()
	c.Snapshot = plan.Joined(present)
	weights, err := share.Weights(c.Snapshot)
	if err != nil {
		return nil, err
	}
	if _, given := weights[plan.Node.ID]; !given { // an empty master takes part only if it has a weight
		weights[plan.Node.ID] = 1
	}
	even, err := mover.PlanRebalance(ctx, RebalanceOptions{Options: rebalance.Options{Weights: weights, Threshold: DefaultThreshold}})
	add.Share = even.Move
	return add, err
}

// Run returns a result once the node has joined, even if the move then fails.
func (a *Add) Run(ctx context.Context) (*AddResult, error) {
	end := a.c.startTask("")
	err := a.c.operator().Add(ctx, a.AddPlan)
	if end(); err != nil {
		return nil, err
	}
	moved, err := a.Share.recheckAndRun(ctx)
	return &AddResult{moved}, err
}
