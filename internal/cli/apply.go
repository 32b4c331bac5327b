package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newApplyCommand() *cobra.Command {
	var o ops.ApplyOptions
	var via string
	var keepRunning bool
	cmd := &cobra.Command{
		Use:   "apply SERVER...",
		Short: "Make a cluster of exactly these servers",
		Long: `Takes whatever is there to a balanced cluster of exactly these servers, in one
plan. It creates the cluster, or grows, shrinks or moves it, or changes its
number of replicas. There are as many shards as the servers allow.

Replicas sync before slots move, and each slot moves at most once. Members that
are not listed are refused, unless --prune removes and stops them. Run again, it
finishes what was interrupted, and leaves a cluster alone that is as asked.`,
		Example: `  rcm apply 10.0.0.{1,2,3}:{7000,7001} --replicas 1
  rcm apply 10.0.1.{1,2,3}:{7000,7001} --replicas 1 --via 10.0.0.1:7000 --prune
  rcm apply redis-{0..5}.redis:6379 --replicas 1 --wait 5m --yes`,
		PreRunE: func(cmd *cobra.Command, args []string) (err error) {
			switch o.ShutDown = !keepRunning; {
			case !cmd.Flags().Changed("replicas"): // 0 by default would turn every replica into a master
				return usage.Errorf("say how many replicas each master gets, with --replicas N")
			case via != "":
				if o.Via, err = a.addressesIn(via); err != nil {
					return err
				}
			}
			if o.Servers, err = a.addressesIn(args...); err != nil {
				return err
			}
			return a.checkBalance(cmd, &o.Balance)
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			apply, err := c.PlanApply(ctx, o)
			if err == nil && apply.Pruned != nil {
				err = a.connection.CheckRemoval(ctx, membership.Forecast(c.Snapshot, apply.Result.Nodes...), &apply.Review, apply.Pruned...)
			}
			if err != nil {
				return proposal{}, err
			}
			plan, warnings := view.ApplyPlanOf(apply)
			apply.Review.Warnings = append(apply.Review.Warnings, warnings...)
			return proposal{Review: apply.Review, plan: plan, question: "Make these changes?", needsYes: true, run: func() (view.View, error) {
				moved, err := apply.Run(ctx)
				return plan.Outcome(moved, err == nil), resumable(err)
			}}, nil
		}),
	}
	flags := cmd.Flags()
	flags.Var(usage.Whole(&o.Replicas), "replicas", "give each master `N` replicas")
	flags.BoolVar(&o.Prune, "prune", false, "empty, remove and stop the members that are not listed")
	flags.BoolVar(&keepRunning, "no-shutdown", false, "leave pruned servers running, which can fail clients")
	flags.StringVar(&via, "via", "", "find the cluster at `ADDR`, if no SERVER is in it yet")
	registerWait(flags, &o.Wait)
	connect.RegisterZones(flags, &o.Zones)
	registerBalance(flags, &o.Balance)
	a.limits.register(flags)
	return cmd
}
