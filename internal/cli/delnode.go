package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newDelNodeCommand() *cobra.Command {
	var o ops.RemoveOptions
	cmd := &cobra.Command{
		Use:   "del-node ADDR NODE",
		Short: "Remove a node, dead or alive",
		Long: `Removes NODE from the cluster at ADDR. Its replicas get new masters, every other
node forgets it, and it is emptied, on disk too, so that it can be added again.

A node that owns slots is refused, unless --drain moves them away first.
If clients keep calling the node, it stays as an empty member, with exit 1.`,
		Example: `  rcm del-node 10.0.0.1:7000 10.0.0.4:7001
  rcm del-node 10.0.0.1:7000 3fa1c2d9 --drain --shutdown`,
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, args []string) (proposal, error) {
			o.Node = args[1]
			remove, err := c.PlanRemove(ctx, o)
			if err == nil {
				err = a.connection.CheckRemoval(c.Snapshot, remove.Node, &remove.Review)
			}
			if err != nil {
				return proposal{}, err
			}
			return proposal{Review: remove.Review, plan: view.RemovePlanOf(remove), question: "Remove this node?", run: func() (view.View, error) {
				result, err := remove.Run(ctx)
				if err != nil && result.Moved == nil {
					return nil, resumable(err)
				}
				return view.RemovedOf(remove.Node, result), resumable(err)
			}}, nil
		}),
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.Drain, "drain", false, "first move its slots to the other masters")
	flags.BoolVar(&o.ShutDown, "shutdown", false, "stop its server afterwards")
	connect.RegisterZones(flags, &o.Zones)
	registerMove(flags, &o.Move)
	a.limits.register(flags)
	return cmd
}
