package cli

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
)

func (a *app) newRebalanceCommand() *cobra.Command {
	o, simulate := &a.options.Rebalance, false
	o.CPUWindow, o.Threshold = slotstats.DefaultCPUWindow, ops.DefaultThreshold
	cmd := &cobra.Command{
		Use:   "rebalance ADDR",
		Short: "Even out the masters",
		Long: `Moves the fewest slots that give each master its share, while clients go on
working. Shares are equal unless weights say otherwise, and a weight of 0
empties a master. A second run moves nothing.

With --by, the shares are of keys, memory or CPU time, and only about as much
moves as brings each master within the threshold. CPU time needs Valkey 8 or
Redis 8.2, with cluster-slot-stats-enabled.`,
		Example: `  rcm rebalance 10.0.0.1:7000 --use-empty-masters
  rcm rebalance 10.0.0.1:7000 --weight 3fa1c2d9=2 --weight 10.0.0.3:7000=0.5
  rcm rebalance 10.0.0.1:7000 --by memory --simulate
  rcm rebalance 10.0.0.1:7000 --by memory --max-slots 200 --quiet`,
		PreRunE: func(*cobra.Command, []string) error {
			a.console.DryRun = a.console.DryRun || simulate
			if o.By != slotstats.CPU && o.CPUWindow != slotstats.DefaultCPUWindow {
				a.console.Warnf("--cpu-window has no effect without --by cpu")
			}
			if o.CPUWindow < 100*time.Millisecond || o.CPUWindow > time.Hour {
				return usage.Errorf("--cpu-window must be from 100ms to 1h")
			}
			return nil
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			rebalance, err := c.PlanRebalance(ctx, *o)
			if err != nil {
				return proposal{}, err
			}
			plan, warnings := view.RebalancePlanOf(rebalance)
			for _, warning := range append(warnings, rebalance.LeftOut...) { // they explain the plan, so they come first
				a.console.Warnf("%s", warning)
			}
			return proposeMove(ctx, rebalance.Move, plan, false), nil
		}),
	}
	flags := cmd.Flags()
	flags.Var(usage.Choice(&o.By, []string{"slots", "keys", "memory", "cpu"}, "", slotstats.Keys, slotstats.Memory, slotstats.CPU), "by", "even out `slots|keys|memory|cpu`")
	flags.Var(usage.Seconds(&o.CPUWindow), "cpu-window", "for --by cpu, watch the masters for `DURATION`")
	connect.RegisterWeights(flags, &o.Weights)
	flags.BoolVar(&o.UseEmptyMasters, "use-empty-masters", false, "include the masters that have no slots")
	flags.Var(usage.Percentage(&o.Threshold), "threshold", "do nothing if all are within `PERCENT`")
	flags.Var(usage.Positive(&o.MaxSlots), "max-slots", "move at most `N` slots in this run")
	flags.BoolVar(&simulate, "simulate", false, "the same as --dry-run")
	registerMove(flags, &o.Move)
	return cmd
}

func proposeMove(ctx context.Context, move *ops.Move, plan view.View, needsYes bool) proposal {
	return proposal{Review: move.Review(), plan: plan, question: "Move these slots?", needsYes: needsYes, run: func() (view.View, error) {
		result, err := move.Run(ctx)
		return view.MoveResultOf(result), err
	}}
}
