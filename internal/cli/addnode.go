package cli

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type addNodeOptions struct {
	replica, rebalance bool
	master             string
	wait               seconds
	zones              zoneFlag
	weights            weightFlag
	move               moveFlags
}

func (a *app) newAddNodeCommand() *cobra.Command {
	var o addNodeOptions
	cmd := &cobra.Command{
		Use:     "add-node NEW ADDR",
		GroupID: groupNodes,
		Short:   "Add an empty server as a master or a replica",
		Long: `Adds the empty server NEW to the cluster at ADDR. It gets the ACL users that
it lacks. A master also gets the cluster's functions, and no slots unless
--rebalance is given. A replica goes to the master that needs one most.

It returns when the node serves and all others know it. It is safe to repeat.`,
		Example: `  rcm add-node 10.0.0.4:7000 10.0.0.1:7000 --rebalance
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica
  rcm add-node 10.0.0.4:7001 10.0.0.1:7000 --replica --master-id 3fa1c2d9`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			if cmd.Flags().Changed("master-id") && o.master == "" && o.replica {
				a.console.Warnf("--master-id is empty, so rcm picks the master")
			}
			return a.addNode(cmd.Context(), args[0], args[1], o)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.replica, "replica", false, "add it as a replica")
	flags.StringVar(&o.master, "master-id", "", "the master `NODE` that it is to replicate")
	flags.BoolVar(&o.rebalance, "rebalance", false, "then even out the slots, to give it its share")
	flags.Var(&o.wait, "wait", "wait for NEW if it is still starting")
	o.weights.register(flags)
	o.zones.register(flags)
	o.move.register(flags)
	a.limits.register(flags)
	return cmd
}

func (a *app) addNode(ctx context.Context, newArg, addr string, o addNodeOptions) error {
	newcomer, err := parseNewcomer(newArg)
	switch {
	case err != nil:
		return err
	case o.master != "" && !o.replica:
		return usagef("--master-id needs --replica")
	case o.replica && o.rebalance:
		return usagef("--rebalance is for a master; a replica gets no slots")
	case !o.rebalance && o.weights.hasFlags():
		return usagef("--weight needs --rebalance")
	}
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		if err := newcomer.requireLogin(c.Client.Options()); err != nil {
			return proposal{}, err
		}
		return a.proposeAdd(ctx, c, newcomer.addresses, o)
	})
}

func (a *app) proposeAdd(ctx context.Context, c *ops.Cluster, newcomer []cluster.Address, o addNodeOptions) (proposal, error) {
	candidates, err := c.InspectServers(ctx, newcomer, time.Duration(o.wait))
	if err != nil {
		return proposal{}, err
	}
	a.console.ClassicNotef("Adding node %s to cluster %s", candidates[0].Given, c.Snapshot.Entry)
	a.console.Show(ui.ClassicCheck{Snapshot: c.Snapshot, Listing: true})
	plan, err := a.planAdd(ctx, c, candidates[0], o)
	if err != nil {
		return proposal{}, err
	}

	view, warnings := ui.AddPlanOf(plan.AddPlan, o.master != ""), slices.Concat(plan.Warnings, c.NewcomerWarnings(ctx, plan.Node))
	if view.Rebalance = ui.MovePlanOf(plan.Share); plan.LockedOut {
		warnings = append(warnings, lockedOutWarning(plan.Node))
	}
	done := plan.Stage == membership.Made && !plan.Share.HasSlots()
	return proposal{plan: view, risks: slices.Concat(plan.Risks, plan.Share.Risks()), warnings: warnings, question: ui.Question{Text: "Add this node?"}, done: done, run: func() error {
		result, err := plan.Run(ctx)
		if result != nil {
			added := view.Outcome()
			added.Moved = ui.MoveResultOf(result.Moved)
			a.console.Result(added)
		}
		return resumable(err)
	}}, nil
}

func (a *app) planAdd(ctx context.Context, c *ops.Cluster, candidate membership.Candidate, o addNodeOptions) (*ops.Add, error) {
	join, err := c.InspectJoin(ctx, candidate)
	if err != nil {
		return nil, err
	}
	if err := a.policy.admitJoin(join, o.replica); err != nil {
		if join.IsSwapped() {
			a.console.Warnf("%s", join.SwapAdvice())
		}
		return nil, err
	}
	options := membership.AddOptions{Replica: o.replica, AllowLockedOut: a.policy.allowNoMasterAuth}
	if o.master != "" {
		if options.Master, err = join.Cluster.Find(o.master); err != nil {
			return nil, inClassic(err, "[ERR] No such master ID %s", o.master)
		}
	}
	if options.Zones, err = o.zones.resolve(ctx, append(slices.Clip(join.Cluster.Nodes), join.Node)); err != nil {
		return nil, err
	}
	var share *ops.ShareOptions
	if o.rebalance {
		share = &ops.ShareOptions{Move: o.move.options, Weights: a.weigher(o.weights)}
	}
	return c.PlanAdd(ctx, join, options, share)
}
