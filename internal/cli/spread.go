package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
)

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
