package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/ui"
)

type delNodeOptions struct {
	shutDown bool
	zones    zoneFlag
	limits   settleFlags
}

func (a *app) newDelNodeCommand() *cobra.Command {
	var o delNodeOptions
	cmd := &cobra.Command{
		Use:     "del-node ADDR NODE",
		GroupID: groupNodes,
		Short:   "Remove a node, dead or alive",
		Long: `Removes NODE from the cluster at ADDR. Its replicas get new masters, every other
node forgets it, and it is reset to an empty server that can be added again.

A node that owns slots is refused, unless --drain moves them away first.`,
		Example: `  rcm del-node 10.0.0.1:7000 10.0.0.4:7001
  rcm del-node 10.0.0.1:7000 3fa1c2d9 --drain --shutdown`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.delNode(cmd.Context(), args[0], args[1], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.shutDown, "shutdown", false, "stop its server afterwards")
	o.zones.register(flags)
	o.limits.register(flags)
	return cmd
}

func (a *app) delNode(ctx context.Context, addr, name string, o delNodeOptions) error {
	ctx, s, err := a.observeLocked(ctx, addr)
	if err != nil {
		return err
	}
	if a.console.Classic {
		a.console.Notef("Removing node %s from cluster %s", name, s.snapshot.Entry)
	}
	node, err := s.snapshot.Find(name)
	if err != nil {
		return inClassic(err, "[ERR] No such node ID %s", name)
	}
	options := membership.RemoveOptions{ShutDown: o.shutDown}
	if options.Zones, err = o.zones.resolve(ctx, s.snapshot.Nodes); err != nil {
		return err
	}
	plan, err := membership.PlanRemove(s.snapshot, node, options)
	if errors.Is(err, membership.ErrOwnsSlots) {
		return inClassic(err, "[ERR] Node %s is not empty! Reshard data away and try again.", node)
	}
	if err != nil {
		return err
	}
	if agreed, err := a.approveChange(ctx, ui.RemovePlanOf(plan), true, ui.Question{Text: "Remove this node?"}, plan.Warnings); !agreed {
		return err
	}

	// The cluster may have changed during the question.
	snapshot, err := s.client.Observe(ctx)
	if err != nil {
		return err
	}
	var removal membership.Removal
	if err := a.operate(a.operator(s.client, o.limits), func(o membership.Operator) (err error) {
		removal, err = o.Remove(ctx, snapshot, plan)
		return err
	}); err != nil {
		return resumable(err)
	}
	if len(removal.Untold) > 0 {
		a.console.Alertf("could not tell %s; if the node comes back with them, run this command again", phrase.List(removal.Untold))
	}
	if !removal.Reset {
		a.console.Warnf("%s does not answer; if it is to run again, delete its nodes.conf first", node)
	}
	a.console.Result(ui.RemovedOf(plan, removal))
	return nil
}
