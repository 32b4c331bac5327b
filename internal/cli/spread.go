package cli

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
)

type spreadOptions struct {
	force bool
	zones zoneFlag
}

func (a *app) newSpreadCommand() *cobra.Command {
	var o spreadOptions
	cmd := &cobra.Command{
		Use:     "spread ADDR",
		GroupID: groupNodes,
		Short:   "Even out masters and replicas over hosts and zones",
		Long: `Evens out the masters over hosts and zones, and gives each its share of replicas
elsewhere. It prefers a failover to a full resync, runs one resync per host at a
time, and never takes away a shard's only synced replica. No slot moves.
It also clears the marks that 'rcm evacuate' has left.`,
		Example: `  rcm spread 10.0.0.1:7000 --dry-run
  rcm spread 10.0.0.1:7000 --zone 10.0.0.1=a,10.0.0.2=a,10.0.0.3=b`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.spread(cmd.Context(), args[0], o) },
	}
	cmd.Flags().BoolVar(&o.force, "force", false, "also promote a replica that has diverged; loses data")
	o.zones.register(cmd.Flags())
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) spread(ctx context.Context, addr string, o spreadOptions) error {
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeSpread(ctx, c, o)
	})
}

func (a *app) proposeSpread(ctx context.Context, c *ops.Cluster, o spreadOptions) (proposal, error) {
	zones, err := o.zones.resolve(ctx, c.Snapshot.Nodes)
	if err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanSpread(ctx, zones, o.force)
	if err != nil {
		return proposal{}, err
	}
	warnings := ui.PlacementWarnings(plan.Missed)
	if plan.NeedsSpare {
		warnings = append(warnings, "moving replicas would help, but each is the only synced one of its shard; "+
			"add a spare with 'rcm add-node --replica' and run this again")
	}
	view := ui.SpreadPlanOf(plan, c.Snapshot, zones)
	question := ui.Question{Text: "Make these changes?", Required: slices.ContainsFunc(plan.Risks, func(r risk.Risk) bool { return r.Flag == risk.Force })}
	return proposal{plan: view, risks: plan.Risks, warnings: warnings, question: question, done: len(view.Steps)+len(view.Evacuated) == 0, run: func() error {
		if err := c.Spread(ctx, plan); err != nil {
			return resumable(err)
		}
		a.console.Result(view.Outcome())
		return nil
	}}, nil
}
