package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newCreateCommand() *cobra.Command {
	o := &a.options.Create
	cmd := &cobra.Command{
		Use:   "create ADDR...",
		Short: "Make a cluster out of empty servers",
		Long: `Makes a cluster out of empty servers that run with cluster-enabled yes. Masters
and replicas are placed so that losing a host or a zone does the least harm.

It checks every server before the first write, and returns when all of them
serve. Run again, it finishes a half-made cluster and leaves a whole one alone.`,
		Example: `  rcm create 10.0.0.{1,2,3}:{7000,7001} --replicas 1
  rcm create db{1,2,3,4}:6379 --replicas 1 --zone db1=a,db2=a,db3=b,db4=b
  rcm create 127.0.0.1:{7001,7002,7003} --wait 30s --yes`,
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			create, err := c.PlanCreate(ctx, *o)
			if err != nil {
				return proposal{}, err
			}
			plan := view.CreatePlanOf(create.Plan, create.Zones)
			return proposal{Review: create.Review, plan: plan, question: "Create this cluster?", needsYes: true, run: func() (view.View, error) {
				return ifDone(plan.Outcome(), create.Run(ctx))
			}}, nil
		}),
	}
	cmd.Flags().Var(usage.Whole(&o.Replicas), "replicas", "give each master `N` replicas")
	cmd.Flags().Var(usage.Seconds(&o.Wait), "wait", "wait for servers that are still starting")
	connect.RegisterZones(cmd.Flags(), &o.Zones)
	a.limits.register(cmd.Flags())
	return cmd
}
