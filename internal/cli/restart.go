package cli

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

// Without --exec-timeout, the command may take this many times --settle-timeout.
const execTimeoutFactor = 5

func (a *app) newRestartCommand() *cobra.Command {
	var o ops.RestartOptions
	cmd := &cobra.Command{
		Use:   "restart ADDR [NODE...]",
		Short: "Restart or upgrade the nodes, one at a time",
		Long: `Restarts every node, or those named, by running your shell command once for
each. It learns the node from RCM_NODE_HOST, RCM_NODE_PORT and RCM_NODE_ID, and
has no input and no terminal.

Replicas go first. A master is failed over, restarted and promoted again. The
next node waits until the last is back, in sync and flagged by no peer. A node
that comes back with fewer keys, fewer users or less persistence ends the run.
A run that stops prints the --since that continues it.`,
		Example: `  rcm restart 10.0.0.1:7000 --exec 'ssh $RCM_NODE_HOST systemctl restart redis'
  rcm restart 10.0.0.1:7000 --exec ./upgrade.sh --since 2026-03-02T09:30:00Z`,
		PreRunE: func(_ *cobra.Command, args []string) error {
			o.Nodes, o.Timeout = args[1:], cmp.Or(o.Timeout, execTimeoutFactor*a.limits.settle)
			if strings.TrimSpace(o.Command) == "" {
				return usage.Errorf("say how to restart a node, with --exec COMMAND")
			}
			return nil
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			restart, err := c.PlanRestart(ctx, o)
			if err != nil {
				return proposal{}, err
			}
			plan := view.RestartPlanOf(restart.RestartPlan)
			review := ops.Review{Risks: restart.Risks, Harmless: len(plan.Steps) == 0}
			return proposal{Review: review, plan: plan, question: "Restart these nodes?", run: func() (view.View, error) {
				resume := resumeFlags(plan, restart.Partial)
				if len(plan.Steps) > 0 {
					a.console.Notef("If this run is cut off, continue it with: %s", resume)
				}
				start := time.Now()
				restarted, err := restart.Run(ctx)
				if err != nil {
					err = andThen(err, "Once no restart is under way or still to come, continue with: "+resume)
				}
				return plan.Outcome(restarted, time.Since(start), err == nil), err
			}}, nil
		}),
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Command, "exec", "", "the shell `COMMAND` that restarts one node")
	flags.Var(usage.Seconds(&o.Timeout), "exec-timeout", "stop a command that takes longer (default 5 times --settle-timeout)")
	flags.Var(usage.Time(&o.Since), "since", "skip the nodes that have started after `TIME`")
	flags.StringSliceVar(&o.Masters, "masters", nil, "make `NODE,...` masters again at the end")
	a.limits.register(flags)
	return cmd
}

// resumeFlags name the masters only if some nodes are left out. Otherwise a later run can tell them from the uptimes.
func resumeFlags(plan view.RestartPlan, partial bool) string {
	flags, separator := "--since "+plan.Since, " --masters "
	for _, step := range plan.Steps {
		if partial && step.Master {
			flags, separator = flags+separator+step.Node.ID.Short(), ","
		}
	}
	return flags
}
