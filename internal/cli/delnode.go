package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/compat"
)

type delNodeOptions struct {
	drain, shutDown bool
	zones           zoneFlag
	move            moveFlags
}

func (a *app) newDelNodeCommand() *cobra.Command {
	var o delNodeOptions
	cmd := &cobra.Command{
		Use:     "del-node ADDR NODE",
		GroupID: groupNodes,
		Short:   "Remove a node, dead or alive",
		Long: `Removes NODE from the cluster at ADDR. Its replicas get new masters, every other
node forgets it, and it is emptied, on disk too, so that it can be added again.

A node that owns slots is refused, unless --drain moves them away first.
If clients keep calling the node, it stays as an empty member, with exit 1.`,
		Example: `  rcm del-node 10.0.0.1:7000 10.0.0.4:7001
  rcm del-node 10.0.0.1:7000 3fa1c2d9 --drain --shutdown`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.delNode(cmd.Context(), args[0], args[1], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.drain, "drain", false, "first move its slots to the other masters")
	flags.BoolVar(&o.shutDown, "shutdown", false, "stop its server afterwards")
	o.zones.register(flags)
	o.move.register(flags)
	a.limits.register(flags)
	return cmd
}

func (a *app) delNode(ctx context.Context, addr, name string, o delNodeOptions) error {
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeRemove(ctx, c, name, o)
	})
}

func (a *app) proposeRemove(ctx context.Context, c *ops.Cluster, name string, o delNodeOptions) (proposal, error) {
	a.console.ClassicNotef("Removing node %s from cluster %s", name, c.Snapshot.Entry)
	a.console.ClassicUnreachable(c.Snapshot)
	node, err := c.Snapshot.Find(name)
	if err != nil {
		return proposal{}, inClassic(err, "[ERR] No such node ID %s", name)
	}
	options := membership.RemoveOptions{ShutDown: o.shutDown}
	if options.Zones, err = o.zones.resolve(ctx, c.Snapshot.Nodes); err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanRemove(ctx, node, options, o.move.when(o.drain))
	if errors.Is(err, membership.ErrOwnsSlots) {
		return proposal{}, inClassic(err, "[ERR] Node %s is not empty! Reshard data away and try again.", node)
	}
	if err != nil {
		return proposal{}, err
	}
	staleProfile, err := a.leavingProfile(c.Snapshot, node)
	if err != nil {
		return proposal{}, err
	}
	view := ui.RemovePlanOf(plan.RemovePlan)
	if plan.Drain.HasSlots() {
		view.Drain = ui.MovePlanOf(plan.Drain)
	}
	risks, warnings := slices.Concat(plan.Drain.Risks(), plan.Risks), slices.Concat(copyNotes(plan.Drain.Copies()), plan.Warnings, staleProfile)
	return proposal{plan: view, risks: risks, warnings: warnings, question: ui.Question{Text: "Remove this node?"}, run: func() error {
		result, err := plan.Run(ctx)
		if err == nil || result.Moved != nil {
			a.console.Result(ui.RemovedOf(plan.RemovePlan, result.Removal, ui.MoveResultOf(result.Moved)))
		}
		if err == nil {
			a.console.Show(ui.ClassicRemoval{Removal: result.Removal, Node: node, Confirmed: compat.CLIConfirmsRemoval.On(c.Snapshot.Entry)})
		}
		return resumable(err)
	}}, nil
}
