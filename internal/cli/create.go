package cli

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/membership"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type createOptions struct {
	replicas int
	wait     seconds
	zones    zoneFlag
	limits   settleFlags
}

func (a *app) newCreateCommand() *cobra.Command {
	var o createOptions
	cmd := &cobra.Command{
		Use:     "create ADDR...",
		GroupID: groupNodes,
		Short:   "Make a cluster out of empty servers",
		Long: `Makes a cluster out of empty servers that run with cluster-enabled yes. Masters
and replicas are placed so that losing a host or a zone does the least harm.

It checks every server before the first write, and returns when all of them
serve. Run again, it finishes a half-made cluster and leaves a whole one alone.`,
		Example: `  rcm create 10.0.0.{1,2,3}:{7000,7001} --replicas 1
  rcm create db{1,2,3,4}:6379 --replicas 1 --zone db1=a,db2=a,db3=b,db4=b
  rcm create 127.0.0.1:{7001,7002,7003} --wait 30s --yes`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.create(cmd.Context(), args, o) },
	}
	cmd.Flags().IntVar(&o.replicas, "replicas", 0, "give each master `N` replicas")
	cmd.Flags().Var(&o.wait, "wait", "wait for servers that are still starting")
	o.zones.register(cmd.Flags())
	o.limits.register(cmd.Flags())
	return cmd
}

func (a *app) create(ctx context.Context, args []string, o createOptions) error {
	client, addresses, err := a.newClient(ctx, args...)
	switch {
	case err != nil:
		return err
	case o.replicas < 0:
		return usagef("--replicas cannot be negative")
	case o.replicas >= len(addresses):
		return usagef("a master with %s takes more than %s", phrase.Count(o.replicas, "replica"), phrase.Count(len(addresses), "node"))
	}
	operator := a.operator(client, o.limits)
	ctx, candidates, err := a.surveyLocked(ctx, operator, addresses, time.Duration(o.wait))
	if err != nil {
		return err
	}
	if a.console.Classic {
		if err := refuseLikeRedisCLI(candidates...); err != nil {
			return err
		}
		if err := a.insistOnThreeMasters(ctx, candidates, o.replicas); err != nil {
			return err
		}
	}

	options := membership.CreateOptions{Replicas: o.replicas, AllowLockedOut: a.console.Classic}
	// With a server missing, its zone would pass for a mistake and hide the cause.
	if nodes := answering(candidates); len(nodes) == len(candidates) {
		if options.Zones, err = o.zones.resolve(ctx, nodes); err != nil {
			return err
		}
	}
	plan, err := membership.PlanCreate(candidates, options)
	if err != nil {
		return err
	}
	view := ui.CreatePlanOf(plan, options.Zones)
	question := ui.Question{Text: "Create this cluster?", Classic: "Can I set the above configuration? (type 'yes' to accept): ", Required: true}
	if agreed, err := a.approveChange(ctx, view, plan.Stage != membership.Made, question, a.createWarnings(plan)); !agreed {
		return err
	}

	if err := a.operate(operator, func(o membership.Operator) error { return o.Create(ctx, plan) }); err != nil {
		return resumable(err)
	}
	a.console.Result(view.Outcome())
	if a.console.Classic {
		snapshot, err := client.Observe(ctx)
		if err != nil {
			return err
		}
		a.console.Show(ui.ClassicCheck{Snapshot: snapshot, Listing: true})
	}
	return nil
}

// insistOnThreeMasters does as the servers' own tool does: redis-cli refuses
// fewer, and valkey-cli has asked since 8.1.
func (a *app) insistOnThreeMasters(ctx context.Context, candidates []membership.Candidate, replicas int) error {
	switch version := candidates[0].Node.Info.Version(); {
	case len(candidates) >= 3*(replicas+1):
		return nil
	case !version.Valkey || !version.AtLeast(8, 1):
		return inClassic(errors.New("the nodes make fewer than 3 masters"), `*** ERROR: Invalid configuration for cluster creation.
*** Redis Cluster requires at least 3 master nodes.
*** This is not possible with %d nodes and %d replicas per node.
*** At least %d nodes are required. 'rcm create' accepts fewer.`, len(candidates), replicas, 3*(replicas+1))
	case a.yes || a.dryRun:
		return nil
	}
	return a.console.Confirm(ctx, ui.Question{
		Classic: "Valkey cluster requires at least 3 primary nodes for automatic failover. Are you sure? (type 'yes' to accept): ",
	})
}

// surveyLocked is observeLocked for servers that are no cluster yet.
func (a *app) surveyLocked(ctx context.Context, o membership.Operator, addresses []cluster.Address, patience time.Duration) (context.Context, []membership.Candidate, error) {
	candidates, err := o.Survey(ctx, addresses, patience)
	nodes := answering(candidates)
	if err != nil || a.dryRun || len(nodes) < len(candidates) {
		return ctx, candidates, err
	}
	views := make([]*cluster.View, len(nodes))
	for i, node := range nodes {
		views[i] = node.View
	}
	if ctx, err = a.lock(ctx, o.Client, cluster.NewSnapshot(views[0], views[1:]...)); err != nil {
		return ctx, nil, err
	}
	candidates, err = o.Survey(ctx, addresses, 0)
	return ctx, candidates, err
}

func answering(candidates []membership.Candidate) []*cluster.Node {
	var nodes []*cluster.Node
	for _, c := range candidates {
		if c.Err == nil {
			nodes = append(nodes, c.Node)
		}
	}
	return nodes
}

func (a *app) createWarnings(plan *membership.CreatePlan) []string {
	var warnings []string
	risks := plan.Risks
	if len(plan.Shards) < 3 {
		warnings = append(warnings, "with fewer than 3 masters, no majority is left to fail over one that dies")
		risks = slices.DeleteFunc(slices.Clone(risks), func(r placement.Risk) bool {
			return r.Kind == placement.HostMajority || r.Kind == placement.ZoneMajority
		})
	}
	if !a.console.Classic {
		warnings = append(warnings, ui.RiskWarnings(risks)...)
	}
	if plan.LockedOut != nil {
		warnings = append(warnings, lockedOutWarning(plan.LockedOut...))
	}
	return warnings
}
