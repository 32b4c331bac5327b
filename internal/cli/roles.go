package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
)

func (a *app) newFailoverCommand() *cobra.Command {
	var o ops.FailoverOptions
	cmd := &cobra.Command{
		Use:   "failover ADDR NODE",
		Short: "Promote a replica in place of its master",
		Long: `Promotes the replica NODE or, if NODE is a master, its best replica, and waits
until every node agrees. No write is lost. A replica that is not in sync is
refused, and one that has diverged or has too little memory is a risk.

--force does without the master, and loses the writes that the replica lacks.
--takeover also does without the other masters' votes. If the old master lives
on behind a partition, the shard has two masters until that heals.`,
		Example: `  rcm failover 10.0.0.1:7000 10.0.0.2:7001
  rcm failover 10.0.0.1:7000 3fa1c2d9 --force`,
		PreRun: func(_ *cobra.Command, args []string) { o.Node = args[1] },
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			failover, err := c.PlanFailover(ctx, &o)
			if err != nil {
				return proposal{}, err
			}
			plan := view.FailoverOf(failover.Plan)
			// A script that forces a failover expects to lose only the last writes, so losing more needs a yes.
			needsYes := (o.Force || o.Takeover) && failover.Plan.AbandonsData()
			return proposal{Review: failover.Review, plan: plan, question: "Fail over?", needsYes: needsYes, run: func() (view.View, error) {
				if err := failover.Run(ctx); err != nil {
					return nil, err
				}
				return plan.Outcome(), nil
			}}, nil
		}),
	}
	cmd.Flags().BoolVar(&o.Force, "force", false, "do not wait for the master; may lose writes")
	cmd.Flags().BoolVar(&o.Takeover, "takeover", false, "also hold no election; may split the shard")
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) newEvacuateCommand() *cobra.Command {
	var zones []ops.Zone
	cmd := &cobra.Command{
		Use:   "evacuate ADDR HOST_ZONE_OR_NODE...",
		Short: "Fail over every master of a host, zone or node",
		Long: `Fails over every master there to a synced replica elsewhere, so that those nodes
can be stopped. It refuses beforehand unless the cluster keeps all slots and a
majority without them. The nodes are marked until they restart, so that rcm
does not promote them. Afterwards, 'rcm spread' brings masters back.

For one node it serves as a Kubernetes preStop hook: it succeeds at once on a
replica, and otherwise waits for another rcm for up to --settle-timeout.`,
		Example: `  rcm evacuate 10.0.0.1:7000 10.0.0.2
  rcm evacuate 10.0.0.1:7000 a --zone 10.0.0.1=a,10.0.0.2=a,10.0.0.3=b
  rcm evacuate 127.0.0.1:6379 127.0.0.1:6379 --yes   # this very node`,
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, args []string) (proposal, error) {
			sites := list.Map(args[1:], func(name string) ops.Site { return ops.Site{Name: name, Place: connect.ParsePlace(name)} })
			evacuation, err := c.PlanEvacuation(ctx, sites, zones)
			if err != nil {
				return proposal{}, err
			}
			plan := view.EvacuationOf(evacuation.Plan, false)
			return proposal{Review: evacuation.Review, plan: plan, question: "Fail over?", run: func() (view.View, error) {
				err := evacuation.Run(ctx)
				return ifDone(view.EvacuationOf(evacuation.Plan, true), err)
			}}, nil
		}),
	}
	connect.RegisterZones(cmd.Flags(), &zones)
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) newSpreadCommand() *cobra.Command {
	var force bool
	var zones []ops.Zone
	cmd := &cobra.Command{
		Use:   "spread ADDR",
		Short: "Even out masters and replicas over hosts and zones",
		Long: `Evens out the masters over hosts and zones, and gives each its share of replicas
elsewhere. It prefers a failover to a full resync, runs one resync per host at a
time, and never takes away a shard's only synced replica. No slot moves.
It also clears the marks that 'rcm evacuate' has left.`,
		Example: `  rcm spread 10.0.0.1:7000 --dry-run
  rcm spread 10.0.0.1:7000 --zone 10.0.0.1=a,10.0.0.2=a,10.0.0.3=b`,
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			spread, err := c.PlanSpread(ctx, zones, force)
			if err != nil {
				return proposal{}, err
			}
			plan := view.SpreadPlanOf(spread.Plan, c.Snapshot, spread.Zones)
			losesData := slices.ContainsFunc(spread.Plan.Risks, func(r risk.Risk) bool { return r.Flag == risk.Force })
			return proposal{Review: spread.Review, plan: plan, question: "Make these changes?", needsYes: losesData, run: func() (view.View, error) {
				return ifDone(plan.Outcome(), spread.Run(ctx))
			}}, nil
		}),
	}
	cmd.Flags().BoolVar(&force, "force", false, "also promote a replica that has diverged; loses data")
	connect.RegisterZones(cmd.Flags(), &zones)
	a.limits.register(cmd.Flags())
	return cmd
}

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
