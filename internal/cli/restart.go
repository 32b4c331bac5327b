package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The command's deadline, unless it is given, in settle timeouts.
const execTimeoutFactor = 5

type restartOptions struct {
	exec        string
	execTimeout seconds
	since       pointInTime
	masters     []string
}

func (a *app) newRestartCommand() *cobra.Command {
	var o restartOptions
	cmd := &cobra.Command{
		Use:     "restart ADDR [NODE...]",
		GroupID: groupNodes,
		Short:   "Restart or upgrade the nodes, one at a time",
		Long: `Restarts every node, or those named, by running your shell command once for
each. It learns the node from RCM_NODE_HOST, RCM_NODE_PORT and RCM_NODE_ID, and
has no input and no terminal.

Replicas go first. A master is failed over, restarted and promoted again. The
next node waits until the last is back, in sync and flagged by no peer. A node
that comes back with fewer keys, fewer users or less persistence ends the run.
A run that stops prints the --since that continues it.`,
		Example: `  rcm restart 10.0.0.1:7000 --exec 'ssh $RCM_NODE_HOST systemctl restart redis'
  rcm restart 10.0.0.1:7000 --exec ./upgrade.sh --since 2026-03-02T09:30:00Z`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.restart(cmd.Context(), args[0], args[1:], o) },
	}
	flags := cmd.Flags()
	flags.StringVar(&o.exec, "exec", "", "the shell `COMMAND` that restarts one node")
	flags.Var(&o.execTimeout, "exec-timeout", "stop a command that takes longer (default 5 times --settle-timeout)")
	flags.Var(&o.since, "since", "skip the nodes that have started after `TIME`")
	flags.StringSliceVar(&o.masters, "masters", nil, "make `NODE,...` masters again at the end")
	a.limits.register(flags)
	return cmd
}

func (a *app) restart(ctx context.Context, addr string, names []string, o restartOptions) error {
	if strings.TrimSpace(o.exec) == "" {
		return usagef("say how to restart a node, with --exec COMMAND")
	}
	return a.change(ctx, addr, nil, func(held context.Context, c *ops.Cluster) (proposal, error) {
		if len(c.Snapshot.Reachable()) == 1 { // the lock cannot outlive the only node
			held = ctx
		}
		return a.proposeRestart(held, c, names, o)
	})
}

func (a *app) proposeRestart(ctx context.Context, c *ops.Cluster, names []string, o restartOptions) (_ proposal, err error) {
	execTimeout := time.Duration(cmp.Or(o.execTimeout, execTimeoutFactor*a.limits.settle))
	if err := c.AwaitRestartCommands(ctx, execTimeout); err != nil {
		return proposal{}, err
	}
	options := membership.RestartOptions{Nodes: c.Snapshot.Nodes, Since: time.Time(o.since)}
	if len(names) > 0 {
		if options.Nodes, err = findAll(c.Snapshot, names); err != nil {
			return proposal{}, err
		}
	}
	if options.Masters, err = findAll(c.Snapshot, o.masters); err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanRestart(ctx, options)
	if err != nil {
		return proposal{}, err
	}
	view := ui.RestartPlanOf(plan.RestartPlan)
	return proposal{plan: view, risks: plan.Risks, question: ui.Question{Text: "Restart these nodes?"}, done: len(view.Steps) == 0, run: func() error {
		resume := resumeFlags(view, len(options.Nodes) < len(c.Snapshot.Nodes))
		if len(view.Steps) > 0 {
			a.console.Notef("If this run is cut off, continue it with: %s", resume)
		}
		start := time.Now()
		restarted, err := plan.Run(ctx, o.exec, execTimeout)
		a.console.Result(view.Outcome(restarted, time.Since(start), err == nil))
		if err != nil {
			return fmt.Errorf("%w\nOnce no restart is under way or still to come, continue with: %s", err, resume)
		}
		return nil
	}}, nil
}

// resumeFlags name the masters only where a later run could not tell them from the uptimes.
func resumeFlags(plan ui.RestartPlan, partial bool) string {
	var masters []string
	for _, step := range plan.Steps {
		if partial && step.Master {
			masters = append(masters, step.Node.ID.Short())
		}
	}
	if masters == nil {
		return "--since " + plan.Since
	}
	return fmt.Sprintf("--since %s --masters %s", plan.Since, strings.Join(masters, ","))
}

// findAll returns each named node once.
func findAll(s *cluster.Snapshot, names []string) (nodes []*cluster.Node, err error) {
	for _, name := range names {
		node, err := s.Find(name)
		if err != nil {
			return nil, err
		}
		if !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes, nil
}

// pointInTime needs a time zone, since a wrong guess would skip nodes.
type pointInTime time.Time

func (p *pointInTime) String() string { return "" }
func (p *pointInTime) Type() string   { return "time" }

func (p *pointInTime) Set(text string) error {
	// The time that a run prints can be a few seconds ahead.
	const slack = 10 * time.Second
	parsed, err := time.Parse(time.RFC3339, text)
	switch *p = pointInTime(parsed); {
	case err != nil:
		return errors.New("write a time with its zone, such as 2026-03-02T09:30:00Z")
	case time.Until(parsed) > slack:
		return errors.New("that time has not come yet")
	}
	return nil
}
