package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newAddNodeCommand() *cobra.Command {
	o := &a.options.Add
	var newcomer connect.Endpoints
	cmd := &cobra.Command{
		Use:   "add-node NEW ADDR",
		Short: "Add an empty server as a master or a replica",
		Long: `Adds the empty server NEW to the cluster at ADDR. It gets the ACL users that
it lacks. A master also gets the cluster's functions, and no slots unless
--rebalance is given. A replica goes to the master that needs one most.

It returns when the node serves and all others know it. It is safe to repeat.`,
		Example: `  rcm add-node 10.0.0.4:7000 10.0.0.1:7000 --rebalance
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica --master-id 3fa1c2d9`,
		PreRunE: func(cmd *cobra.Command, args []string) (err error) {
			switch newcomer, err = connect.ParseNewcomer(args[0]); {
			case err != nil:
			case o.Master != "" && !o.Replica:
				return usage.Errorf("--master-id needs --replica")
			case o.Replica && o.Rebalance:
				return usage.Errorf("--rebalance is for a master; a replica gets no slots")
			case !o.Rebalance && o.Weights != nil:
				return usage.Errorf("--weight needs --rebalance")
			case cmd.Flags().Changed("master-id") && o.Master == "" && o.Replica:
				a.console.Warnf("--master-id is empty, so rcm picks the master")
			}
			return err
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			o.Newcomer = newcomer.Addresses[0]
			if err := newcomer.RequireLogin(c.Client.Options()); err != nil {
				return proposal{}, err
			}
			add, err := c.PlanAdd(ctx, *o)
			if err != nil {
				return proposal{}, err
			}
			plan := view.AddPlanOf(add)
			return proposal{Review: add.Review, plan: plan, question: "Add this node?", run: func() (view.View, error) {
				joined, moved, err := add.Run(ctx)
				if !joined {
					return nil, resumable(err)
				}
				return plan.Outcome(moved), resumable(err)
			}}, nil
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.Replica, "replica", false, "add it as a replica")
	flags.StringVar(&o.Master, "master-id", "", "the master `NODE` that it is to replicate")
	flags.BoolVar(&o.Rebalance, "rebalance", false, "then even out the slots, to give it its share")
	flags.Var(usage.Seconds(&o.Wait), "wait", "wait for NEW if it is still starting")
	connect.RegisterWeights(flags, &o.Weights)
	connect.RegisterZones(flags, &o.Zones)
	registerMove(flags, &o.Move)
	a.limits.register(flags)
	return cmd
}
