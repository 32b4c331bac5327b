package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

type rebalanceOptions struct {
	ops.RebalanceOptions
	by       ui.Measure
	weights  weightFlag
	simulate bool
	move     moveFlags
}

func (a *app) newRebalanceCommand() *cobra.Command {
	var o rebalanceOptions
	cmd := &cobra.Command{
		Use:     "rebalance ADDR",
		GroupID: groupSlots,
		Short:   "Even out the masters",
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.rebalance(cmd.Context(), args[0], o) },
	}
	o.CPUWindow, o.Threshold = slotstats.DefaultCPUWindow, ops.DefaultThreshold
	flags := cmd.Flags()
	flags.StringVar((*string)(&o.by), "by", string(ui.BySlots), "even out `slots|keys|memory|cpu`")
	flags.Var((*seconds)(&o.CPUWindow), "cpu-window", "for --by cpu, watch the masters for `DURATION`")
	o.weights.register(flags)
	flags.BoolVar(&o.UseEmptyMasters, "use-empty-masters", false, "include the masters that have no slots")
	flags.Var((*percentage)(&o.Threshold), "threshold", "do nothing if all are within `PERCENT`")
	flags.Var((*positive)(&o.MaxSlots), "max-slots", "move at most `N` slots in this run")
	flags.BoolVar(&o.simulate, "simulate", false, "the same as --dry-run")
	o.move.register(flags)
	return cmd
}

func (a *app) rebalance(ctx context.Context, addr string, o rebalanceOptions) error {
	a.dryRun = a.dryRun || o.simulate
	if o.by = ui.Measure(strings.ToLower(string(o.by))); o.by != ui.ByCPU && o.CPUWindow != slotstats.DefaultCPUWindow {
		a.console.Warnf("--cpu-window has no effect without --by cpu")
	}
	switch {
	case !slices.Contains([]ui.Measure{ui.BySlots, ui.ByKeys, ui.ByMemory, ui.ByCPU}, o.by):
		return usagef("--by %.40q: write slots, keys, memory or cpu", o.by)
	case o.CPUWindow < 100*time.Millisecond || o.CPUWindow > time.Hour:
		return usagef("--cpu-window must be from 100ms to 1h")
	case o.by != ui.BySlots:
		o.By = slotstats.Metric(o.by)
	}
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeRebalance(ctx, c, &o)
	})
}

func (a *app) proposeRebalance(ctx context.Context, c *ops.Cluster, o *rebalanceOptions) (_ proposal, err error) {
	if o.Weights, err = a.weigher(o.weights)(c.Snapshot); err != nil {
		return proposal{}, err
	}
	mover, err := a.prepareMove(ctx, c, o.move, "rebalancing", false)
	if err != nil {
		return proposal{}, err
	}
	a.policy.dropIdleWeights(c.Snapshot, &o.Options)
	plan, err := mover.PlanRebalance(ctx, o.RebalanceOptions)
	if err != nil {
		return proposal{}, err
	}
	if plan.ByLoad != nil {
		o.Measured = &plan.ByLoad.Load
	}
	view, warnings := ui.RebalancePlanOf(plan, o.Options, a.dryRun)
	for _, warning := range warnings {
		a.console.Warnf("%s", warning)
	}
	if empty := rebalance.LeftOut(c.Snapshot, o.Options); len(empty) > 0 {
		a.console.Warnf("leaving out %s without slots (%s); add %s to include them", phrase.Count(len(empty), "master"), phrase.List(empty), a.console.Flag("use-empty-masters"))
	}
	for _, silent := range c.Snapshot.Filter(func(n *cluster.Node) bool { return o.UseEmptyMasters && n.IsMaster() && !n.Reachable() }) {
		a.console.Warnf("leaving out a master that cannot be reached: %v", silent.Err)
	}
	return proposal{plan: view, risks: plan.Risks(), warnings: copyNotes(plan.Copies()), question: ui.Question{Text: "Move these slots?"}, done: !plan.HasSlots(), run: func() error {
		result, err := plan.Run(ctx)
		a.console.Result(ui.Rebalanced{MoveResult: *ui.MoveResultOf(result)})
		return err
	}}, nil
}
