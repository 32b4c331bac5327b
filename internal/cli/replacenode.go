package cli

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newReplaceNodeCommand() *cobra.Command {
	var o ops.ReplaceOptions
	var newcomer connect.Endpoints
	cmd := &cobra.Command{
		Use:   "replace-node ADDR OLD NEW",
		Short: "Put an empty server in the place of a node",
		Long: `Puts the empty server NEW in the place of the node OLD, which may be a master or
a replica, alive or dead. NEW syncs as a replica, is promoted if OLD has slots,
and then OLD is removed as by del-node. No slot moves. It is safe to repeat.`,
		Example: `  rcm replace-node 10.0.0.1:7000 10.0.0.2:7000 10.0.0.9:7000 --shutdown
  rcm replace-node 10.0.0.1:7000 3fa1c2d9 10.0.0.2:7000`,
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			newcomer, err = connect.ParseNewcomer(args[2])
			return err
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, args []string) (proposal, error) {
			o.Old, o.Newcomer = args[1], newcomer.Addresses[0]
			if err := newcomer.RequireLogin(c.Client.Options()); err != nil {
				return proposal{}, err
			}
			replace, err := c.PlanReplace(ctx, o)
			switch {
			case err != nil:
				return proposal{}, err
			case replace.Old == nil: // an earlier run has done it
				return proposal{run: func() (view.View, error) {
					return view.ReplacedOf(c.Snapshot, replace.New, nil, ops.RemoveResult{}), nil
				}}, nil
			case replace.Old.Address != replace.New.Address:
				err = a.connection.CheckRemoval(c.Snapshot, replace.Old, &replace.Review)
			}
			return proposal{Review: replace.Review, plan: view.ReplacePlanOf(replace), question: "Replace this node?", run: func() (view.View, error) {
				removal, err := replace.Run(ctx)
				return ifDone(view.ReplacedOf(c.Snapshot, cmp.Or(c.Snapshot.Node(replace.New.ID), replace.New), replace.Old, removal), err)
			}}, err
		}),
	}
	cmd.Flags().BoolVar(&o.ShutDown, "shutdown", false, "stop the old server afterwards")
	connect.RegisterZones(cmd.Flags(), &o.Zones)
	a.limits.register(cmd.Flags())
	return cmd
}
