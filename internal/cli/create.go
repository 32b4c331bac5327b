package cli

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type createOptions struct {
	replicas int
	wait     seconds
	zones    zoneFlag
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
	cmd.Flags().Var((*whole)(&o.replicas), "replicas", "give each master `N` replicas")
	cmd.Flags().Var(&o.wait, "wait", "wait for servers that are still starting")
	o.zones.register(cmd.Flags())
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) create(ctx context.Context, args []string, o createOptions) error {
	c, err := a.open(ctx, args...)
	switch {
	case err != nil:
		return err
	case o.replicas >= len(c.Given):
		return usagef("a master with %s takes more than %s", phrase.Count(o.replicas, "replica"), phrase.Count(len(c.Given), "node"))
	}
	return a.carryOut(ctx, c, func() (proposal, error) { return a.proposeCreate(ctx, c, o) })
}

func (a *app) proposeCreate(ctx context.Context, c *ops.Cluster, o createOptions) (proposal, error) {
	ctx, candidates, err := c.InspectLocked(ctx, time.Duration(o.wait))
	if err != nil {
		return proposal{}, err
	}
	if err := a.policy.admit(candidates...); err != nil {
		return proposal{}, err
	}
	if err := a.requireThreeMasters(ctx, candidates, o.replicas); err != nil {
		return proposal{}, err
	}
	a.policy.threeMasters = false // it is asked only once

	options := membership.CreateOptions{Replicas: o.replicas, AllowLockedOut: a.policy.allowNoMasterAuth}
	// With a server missing, its zone would pass for a mistake and hide the cause.
	if nodes := answering(candidates); len(nodes) == len(candidates) {
		if options.Zones, err = o.zones.resolve(ctx, nodes); err != nil {
			return proposal{}, err
		}
	}
	plan, err := membership.PlanCreate(candidates, options)
	if err != nil {
		return proposal{}, err
	}
	view := ui.CreatePlanOf(plan, options.Zones)
	question := ui.Question{Text: "Create this cluster?", Classic: []string{"Can I set the above configuration? (type 'yes' to accept): "}, Required: true}
	return proposal{plan: view, risks: plan.Risks, warnings: a.createWarnings(plan), question: question, done: plan.Stage == membership.Made, run: func() error {
		if err := c.Create(ctx, plan); err != nil {
			return resumable(err)
		}
		a.console.Result(view.Outcome())
		if !a.policy.finalCheck {
			return nil
		}
		snapshot, err := c.Client.Observe(ctx)
		if err == nil {
			a.console.Show(ui.ClassicCheck{Snapshot: snapshot, Listing: true})
		}
		return err
	}}, nil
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
	risks := plan.Missed
	if len(plan.Shards) < 3 {
		warnings = append(warnings, "with fewer than 3 masters, no majority is left to fail over one that dies")
		risks = slices.DeleteFunc(slices.Clone(risks), func(r placement.Risk) bool {
			return r.Kind == placement.HostMajority || r.Kind == placement.ZoneMajority
		})
	}
	if !a.policy.noRiskWarnings {
		warnings = append(warnings, ui.PlacementWarnings(risks)...)
	}
	if plan.LockedOut != nil {
		warnings = append(warnings, lockedOutWarning(plan.LockedOut...))
	}
	return warnings
}
