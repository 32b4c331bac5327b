package ops

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/internal/shell"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// AwaitLock is [Cluster.Lock], and waits for another rcm for up to the settle timeout.
func (c *Cluster) AwaitLock(ctx context.Context) (held context.Context, err error) {
	noted := false
	err = poll.Schedule{Interval: 100 * time.Millisecond, Timeout: c.SettleTimeout}.Retry(ctx, func(time.Duration) (bool, error) {
		if held, err = c.Lock(ctx); !errors.Is(err, cluster.ErrLocked) {
			return false, err
		}
		if !noted {
			noted = true
			c.note(fmt.Sprintf("Waiting for up to %v: %v.", c.SettleTimeout, err))
		}
		_ = c.refresh(ctx) // the holder may be changing which nodes there are; a failure shows in the next attempt
		return true, err
	})
	return held, err
}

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

// Restart is a rolling restart.
type Restart struct {
	*membership.RestartPlan
	c *Cluster
}

// PlanRestart reads when each node has started.
func (c *Cluster) PlanRestart(ctx context.Context, options membership.RestartOptions) (*Restart, error) {
	facts, err := c.operator().ReadRestartFacts(ctx, c.Snapshot)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanRestart(c.Snapshot, facts, options)
	return &Restart{plan, c}, err
}

// Run gives the shell command each node in its environment, and never in its text. It returns
// the nodes that are back, even with an error.
func (r *Restart) Run(ctx context.Context, command string, timeout time.Duration) ([]*cluster.Node, error) {
	c := r.c
	defer c.startTask("")()
	return c.operator().Restart(ctx, r.RestartPlan, membership.Restarter{Timeout: timeout, Run: func(ctx context.Context, node *cluster.Node) error {
		output, err := shell.Run(ctx, command, timeout,
			"RCM_NODE_HOST="+node.Address.Host, "RCM_NODE_PORT="+strconv.Itoa(node.Address.Port), "RCM_NODE_ID="+string(node.ID))
		switch {
		case err != nil && output != "":
			return fmt.Errorf("the command failed for %s: %w. It said:\n%s", node, err, output)
		case err != nil:
			return fmt.Errorf("the command failed for %s: %w", node, err)
		case output != "":
			c.Report(CommandOutput(output))
		}
		return nil
	}})
}
