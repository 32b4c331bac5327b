package cli

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

type addNodeOptions struct {
	replica, rebalance bool
	master             string
	wait               seconds
	zones              zoneFlag
	limits             settleFlags
	move               moveFlags
}

func (a *app) newAddNodeCommand() *cobra.Command {
	var o addNodeOptions
	cmd := &cobra.Command{
		Use:     "add-node NEW ADDR",
		GroupID: groupNodes,
		Short:   "Add an empty server as a master or a replica",
		Long: `Adds the empty server NEW to the cluster at ADDR. A master gets the cluster's
functions, and no slots unless --rebalance is given. A replica goes to the
master that needs one most, on another host if there is one.

It returns when the node serves and all others know it. It is safe to repeat.`,
		Example: `  rcm add-node 10.0.0.4:7000 10.0.0.1:7000 --rebalance
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica --master-id 3fa1c2d9`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.addNode(cmd.Context(), args[0], args[1], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.replica, "replica", false, "add it as a replica")
	flags.StringVar(&o.master, "master-id", "", "the master `NODE` that it is to replicate")
	flags.BoolVar(&o.rebalance, "rebalance", false, "then even out the slots, to give it its share")
	flags.Var(&o.wait, "wait", "wait for NEW if it is still starting")
	o.zones.register(flags)
	o.limits.register(flags)
	o.move.register(flags)
	return cmd
}

func (a *app) addNode(ctx context.Context, newArg, addr string, o addNodeOptions) error {
	newcomer, err := parseEndpoints(newArg)
	switch {
	case err != nil:
		return err
	case len(newcomer.addresses) != 1:
		return usagef("NEW is one address; add nodes one at a time")
	case o.master != "" && !o.replica && !a.console.Classic:
		return usagef("--master-id needs --replica")
	case o.replica && o.rebalance:
		return usagef("--rebalance is for a master; a replica gets no slots")
	}
	ctx, s, err := a.observeLocked(ctx, addr, o.limits.wait())
	if err != nil {
		return err
	}
	operator := a.operator(s.client, o.limits)
	candidates, err := operator.Survey(ctx, newcomer.addresses, time.Duration(o.wait))
	if err != nil {
		return err
	}
	if a.console.Classic {
		a.console.Notef("Adding node %s to cluster %s", candidates[0].Given, s.snapshot.Entry)
		a.console.Show(ui.ClassicCheck{Snapshot: s.snapshot, Listing: true})
	}
	if candidates[0].Err != nil {
		return connectError{candidates[0].Err}
	}
	arrival, err := operator.Receive(ctx, s.snapshot, candidates[0])
	if err != nil {
		return err
	}
	if a.console.Classic {
		if err := admitLikeRedisCLI(arrival, o); err != nil {
			return err
		}
	}
	plan, err := a.planAdd(ctx, arrival, o)
	if err != nil {
		return err
	}

	view, warnings := ui.AddPlanOf(plan, o.master != ""), plan.Warnings
	if plan.LockedOut {
		warnings = append(warnings, lockedOutWarning(plan.Node))
	}
	var slots *pendingMove
	if o.rebalance {
		if slots, err = a.planShare(ctx, s, plan, o.move); err != nil {
			return err
		}
		view.Rebalance = &slots.checked.view
	}
	if agreed, err := a.approveChange(ctx, view, plan.Stage != membership.Made || slots.any(), ui.Question{Text: "Add this node?"}, warnings); !agreed {
		return err
	}
	if err := a.operate(operator, func(o membership.Operator) error { return o.Add(ctx, plan) }); err != nil {
		return resumable(err)
	}
	added := view.Outcome()
	added.Moved, err = slots.run(ctx)
	a.console.Result(added)
	return err
}

// planShare plans the rebalance before the node joins, so that one question
// covers both, and a node that could not take slots is not added.
func (a *app) planShare(ctx context.Context, s *session, plan *membership.AddPlan, flags moveFlags) (*pendingMove, error) {
	m, err := a.prepareMove(ctx, s, flags)
	if err != nil {
		return nil, err
	}
	s.snapshot = plan.Joined(s.snapshot)
	checked, err := m.checkRebalance(ctx, rebalance.Options{Weights: map[cluster.NodeID]float64{plan.Node.ID: 1}, Threshold: defaultThreshold})
	return &pendingMove{m, checked}, err
}

func (a *app) planAdd(ctx context.Context, arrival membership.Arrival, o addNodeOptions) (plan *membership.AddPlan, err error) {
	options := membership.AddOptions{Replica: o.replica, AllowLockedOut: a.console.Classic}
	if o.replica && o.master != "" {
		if options.Master, err = arrival.Cluster.Find(o.master); err != nil {
			return nil, inClassic(err, "[ERR] No such master ID %s", o.master)
		}
	}
	if options.Zones, err = o.zones.resolve(ctx, append(slices.Clip(arrival.Cluster.Nodes), arrival.Node)); err != nil {
		return nil, err
	}
	return membership.PlanAdd(arrival, options)
}

func admitLikeRedisCLI(arrival membership.Arrival, o addNodeOptions) error {
	if err := refuseLikeRedisCLI(arrival.Candidate); err != nil {
		return err
	}
	if !o.replica && len(arrival.Functions.Code) > 0 {
		return inClassic(membership.ErrHasFunctions,
			">>> New node already contains functions and can not be added to the cluster. Use FUNCTION FLUSH and try again.")
	}
	return nil
}
