package cli

import (
	"cmp"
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
	registerWait(cmd.Flags(), &o.Wait)
	connect.RegisterZones(cmd.Flags(), &o.Zones)
	a.limits.register(cmd.Flags())
	return cmd
}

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
	registerWait(flags, &o.Wait)
	connect.RegisterWeights(flags, &o.Weights)
	connect.RegisterZones(flags, &o.Zones)
	registerMove(flags, &o.Move)
	a.limits.register(flags)
	return cmd
}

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
				err = a.connection.CheckRemoval(ctx, c.Snapshot, &remove.Review, remove.Node)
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
				err = a.connection.CheckRemoval(ctx, c.Snapshot, &replace.Review, replace.Old)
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
