package ops

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/support/shell"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RestartOptions say which nodes restart, and how.
type RestartOptions struct {
	Nodes   []string // all, if none
	Masters []string // to be promoted again at the end
	Since   time.Time
	// Command is the shell command that restarts one node.
	Command string
	Timeout time.Duration // of each run of the command
}

// Restart is a rolling restart.
type Restart struct {
	*membership.RestartPlan
	// Partial means that some nodes are left out.
	Partial bool

	options RestartOptions
	c       *Cluster
}

// awaitRestartCommands waits for the command of a run that was killed. It could otherwise restart
// its node after this run has promoted it.
func (c *Cluster) awaitRestartCommands(ctx context.Context, timeout time.Duration) error {
	running := func(n *cluster.Node) bool { return !c.DryRun && shell.Running(string(n.ID)) }
	node, found := list.Find(c.Snapshot.Nodes, running) // a run has one command at a time
	if !found {
		return nil
	}
	c.note(fmt.Sprintf("Waiting for up to %v: the command of an earlier run is still restarting %s.", timeout, node))
	err := poll.Schedule{Interval: 50 * time.Millisecond, Timeout: timeout}.Retry(ctx, func(time.Duration) (bool, error) {
		if running(node) {
			return true, fmt.Errorf("the command of an earlier run has not ended for %s; end it, and run this again", node)
		}
		return false, nil
	})
	if err != nil {
		return err
	}
	return c.awaitReady(ctx, c.waitFor(nil), nil)
}

// PlanRestart reads when each node has started.
func (c *Cluster) PlanRestart(ctx context.Context, o RestartOptions) (*Restart, error) {
	err := c.observeLocked(ctx, nil)
	if err != nil {
		return nil, err
	}
	if len(c.Snapshot.Reachable()) == 1 && !c.DryRun { // restarting the only node ends the lock, which is then no fault
		c.lock.ignoreLoss()
	}
	if err := c.awaitRestartCommands(ctx, o.Timeout); err != nil {
		return nil, err
	}
	s := c.Snapshot
	options := membership.RestartOptions{Nodes: s.Nodes, Since: o.Since}
	if len(o.Nodes) > 0 {
		if options.Nodes, err = findAll(s, o.Nodes, find); err != nil {
			return nil, err
		}
	}
	if options.Masters, err = findAll(s, o.Masters, find); err != nil {
		return nil, err
	}
	facts, err := c.operator().ReadRestartFacts(ctx, s)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanRestart(s, facts, options)
	return &Restart{plan, len(options.Nodes) < len(s.Nodes), o, c}, err
}

// Run gives the shell command each node in its environment, and never in its text. It returns
// the nodes that are back, even with an error.
func (r *Restart) Run(ctx context.Context) ([]*cluster.Node, error) {
	c, command, timeout := r.c, r.options.Command, r.options.Timeout
	defer c.startTask("")()
	return c.operator().Restart(ctx, r.RestartPlan, membership.Restarter{Timeout: timeout, Run: func(ctx context.Context, node *cluster.Node) error {
		output, err := shell.Run(ctx, string(node.ID), command, timeout,
			"RCM_NODE_HOST="+node.Address.Host, "RCM_NODE_PORT="+strconv.Itoa(node.Address.Port), "RCM_NODE_ID="+string(node.ID))
		switch {
		case err != nil && output != "":
			return advice.List(fmt.Sprintf("the command failed for %s: %v. It said:", node, err), strings.Split(output, "\n")).Err(err)
		case err != nil:
			return fmt.Errorf("the command failed for %s: %w", node, err)
		case output != "":
			c.Report(Detail(advice.List(fmt.Sprintf("The command for %s said:", node), strings.Split(output, "\n"))))
		}
		return nil
	}})
}
