package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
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
