package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/support/shell"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// FailoverOptions name the replica to promote, or a master to promote its best replica.
type FailoverOptions struct {
	Node            string
	Force, Takeover bool
}

// PlanFailover examines the node's shard. It writes the replica that it picks into the options,
// because under traffic a second plan could prefer another.
func (c *Cluster) PlanFailover(ctx context.Context, o *FailoverOptions) (*Change[membership.FailoverPlan], error) {
	request, operator := gate.Promotion{Mode: gate.Graceful}, c.operator()
	switch {
	case o.Takeover:
		request.Mode, request.Asked = gate.Takeover, risk.Takeover
	case o.Force:
		request.Mode, request.Asked = gate.Force, risk.Force
	}
	var needed needs
	urgent := request.Mode != gate.Graceful
	if urgent { // the master may be the very node that hangs
		operator.SettleTimeout = time.Second
		needed = func(s *cluster.Snapshot, n *cluster.Node) bool {
			named, _ := find(s, o.Node) // a wrong name is reported below
			return named != nil && n.IsReplica() && (n == named || n.MasterID == named.ID)
		}
	}
	if err := c.observeLocked(ctx, needed); err != nil {
		return nil, err
	}
	node, err := find(c.Snapshot, o.Node)
	if err != nil {
		return nil, err
	}
	facts, err := operator.Examine(ctx, c.Snapshot, cmp.Or(c.Snapshot.Node(node.MasterID), node))
	if err != nil && !urgent { // the master may be failing just now
		return nil, err
	}
	request.Named = node.IsReplica()
	plan, err := membership.PlanFailover(c.Snapshot, node, request, facts)
	switch {
	case errors.Is(err, gate.ErrNotInSync):
		return nil, fmt.Errorf("%w; --force promotes it anyway, and loses the writes that it lacks", err)
	case errors.Is(err, gate.ErrNoMajority):
		return nil, fmt.Errorf("%w; --takeover does without one", err)
	case err != nil:
		return nil, err
	}
	o.Node = string(plan.Replica.ID)
	review := Review{Risks: plan.Risks}
	review.warnOfCopies(plan.Copies)
	return newChange(c, plan, review, nil, c.operator().Failover), nil
}

// PlanSpread examines every shard. With force, a replica that has diverged may be promoted.
func (c *Cluster) PlanSpread(ctx context.Context, given []Zone, force bool) (*Change[membership.SpreadPlan], error) {
	if err := c.observeLocked(ctx, nil); err != nil {
		return nil, err
	}
	zones, err := c.zonesOf(ctx, given, c.Snapshot.Nodes)
	if err != nil {
		return nil, err
	}
	facts, err := c.operator().Examine(ctx, c.Snapshot, c.Snapshot.Masters()...)
	if err != nil {
		return nil, err
	}
	plan, err := membership.PlanSpread(c.Snapshot, zones, facts, force)
	if err != nil {
		return nil, err
	}
	review := Review{Risks: plan.Risks, Harmless: len(plan.Rounds)+len(plan.Evacuated) == 0}
	review.warnOfPlacement("", plan.Missed)
	if plan.NeedsSpare {
		review.warnf("moving replicas would help, but each is the only synced one of its shard; add a spare with 'rcm add-node --replica' and run this again")
	}
	return newChange(c, plan, review, zones, c.operator().Spread), nil
}

// PlanEvacuation examines the shards whose masters are at the sites. For one node it serves as a
// preStop hook: it waits for another rcm's lock, and needs none for a replica.
func (c *Cluster) PlanEvacuation(ctx context.Context, sites []Site, zones []Zone) (*Change[membership.EvacuationPlan], error) {
	// A hook cannot wait for nodes that are loading.
	if err := c.Observe(ctx, func(*cluster.Snapshot, *cluster.Node) bool { return false }); err != nil {
		return nil, err
	}
	nodes, err := c.nodesAt(ctx, sites, zones)
	c.lock.spared = len(nodes) == 1 && nodes[0].Slots.IsZero()
	if err == nil && !c.lock.spared {
		if len(nodes) == 1 {
			c.lock.maxWait = c.SettleTimeout
		}
		if err = c.lockAndRefresh(ctx); err == nil {
			nodes, err = c.nodesAt(ctx, sites, zones)
		}
	}
	if err != nil {
		return nil, err
	}
	plan, err := c.operator().PlanEvacuation(ctx, c.Snapshot, nodes)
	if err != nil {
		return nil, err
	}
	return newChange(c, plan, Review{Risks: plan.Risks, Harmless: len(plan.Failovers) == 0}, nil, c.operator().Evacuate), nil
}

// RestartOptions say which nodes restart, and how.
type RestartOptions struct {
	Nodes   []string // all, if none
	Masters []string // to be promoted again at the end
	Since   time.Time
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

// awaitRestartCommands waits for a killed run's command, which could restart a node that this run has promoted.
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
