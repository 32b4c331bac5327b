package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

type delNodeOptions struct {
	drain, shutDown bool
	zones           zoneFlag
	limits          settleFlags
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

A node that owns slots is refused, unless --drain moves them away first.`,
		Example: `  rcm del-node 10.0.0.1:7000 10.0.0.4:7001
  rcm del-node 10.0.0.1:7000 3fa1c2d9 --drain --shutdown`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.delNode(cmd.Context(), args[0], args[1], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.drain, "drain", false, "first move its slots to the other masters")
	flags.BoolVar(&o.shutDown, "shutdown", false, "stop its server afterwards")
	o.zones.register(flags)
	o.limits.register(flags)
	o.move.register(flags)
	return cmd
}

func (a *app) delNode(ctx context.Context, addr, name string, o delNodeOptions) error {
	ctx, s, err := a.observeLocked(ctx, addr, o.limits.wait())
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
	var slots *pendingMove
	if o.drain && membership.Drainable(node) {
		if slots, err = a.planDrain(ctx, s, node.ID, o.move); err != nil {
			return err
		}
	}
	options := membership.RemoveOptions{ShutDown: o.shutDown, Drained: slots.any()}
	if options.Zones, err = o.zones.resolve(ctx, s.snapshot.Nodes); err != nil {
		return err
	}
	plan, err := membership.PlanRemove(s.snapshot, node.ID, options)
	if errors.Is(err, membership.ErrOwnsSlots) {
		return inClassic(err, "[ERR] Node %s is not empty! Reshard data away and try again.", node)
	}
	if err != nil {
		return err
	}
	view := ui.RemovePlanOf(plan)
	if slots.any() {
		view.Drain = &slots.checked.view
	}
	if agreed, err := a.approveChange(ctx, view, true, ui.Question{Text: "Remove this node?"}, plan.Warnings); !agreed {
		return err
	}
	moved, err := slots.run(ctx)
	if err == nil {
		err = a.remove(ctx, s, plan, moved, o.limits)
	}
	if err != nil && moved != nil {
		a.console.Result(ui.RemovedOf(plan, membership.Removal{}, moved))
	}
	return err
}

func (a *app) planDrain(ctx context.Context, s *session, id cluster.NodeID, flags moveFlags) (*pendingMove, error) {
	if len(s.snapshot.Masters()) == 1 {
		return nil, fmt.Errorf("no other master can take the slots of %s; first add one with 'rcm add-node'", s.snapshot.Node(id))
	}
	m, err := a.prepareMove(ctx, s, flags)
	if err != nil {
		return nil, err
	}
	plan, err := rebalance.Drain(s.snapshot, id)
	if err != nil {
		return nil, err
	}
	checked, err := m.check(ctx, plan)
	return &pendingMove{m, checked}, err
}

func (a *app) remove(ctx context.Context, s *session, plan *membership.RemovePlan, moved *ui.MoveResult, limits settleFlags) error {
	// The cluster may have changed during the question, and has after a drain.
	// A drained master and its replicas may be loading the data of their new master.
	s.snapshot = nil
	if err := a.awaitReady(ctx, s, nodestate.Wait{Patience: time.Duration(limits.sync)}); err != nil {
		return err
	}
	var removal membership.Removal
	if err := a.operate(a.operator(s.client, limits), func(o membership.Operator) (err error) {
		removal, err = o.Remove(ctx, s.snapshot, plan)
		return err
	}); err != nil {
		return resumable(err)
	}
	if len(removal.Untold) > 0 {
		a.console.Alertf("could not tell %s; if the node comes back with them, run this command again", phrase.List(removal.Untold))
	}
	if !removal.Reset {
		a.console.Warnf("%s %s, so it was not reset; if it is to run again, delete its nodes.conf and its data files first", plan.Node, nodestate.Of(plan.Node))
	}
	a.console.Result(ui.RemovedOf(plan, removal, moved))
	return nil
}
