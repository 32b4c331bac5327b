package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/connect"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
)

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
