package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newFixCommand() *cobra.Command {
	o := &a.options.Fix
	cmd := &cobra.Command{
		Use:   "fix ADDR",
		Short: "Repair a broken cluster",
		Long: `Mends half-done moves, stray keys, slots with no owner or two, nodes that
disagree and dead masters. It shows each step with its reason, runs them, and
checks again; the exit code is the state afterwards.

It counts the keys on every node first. Those that a step would drop are moved,
or saved to a rescue file. Where a key exists twice, the copy that clients were
being served wins. Keys that clients cannot reach go to their slot's owner and
so reappear. If clients may have deleted them, that needs --allow-data-loss, or
--rescue-strays puts them in the file instead. Data is given up only with
--fix-with-unreachable-masters.

After nodes were restarted, moved or replaced, give the address of every running
node as ADDR, with commas between them.`,
		Example: `  rcm fix 10.0.0.1:7000 --dry-run
  rcm fix 10.0.0.1:7000 --search-multiple-owners --forget-dead
  rcm fix 10.1.0.1:7000,10.1.0.2:7000,10.1.0.3:7000`,
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error { return a.fix(ctx, c, *o) }),
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.Search, "search-multiple-owners", false, "move stray keys in every slot, not only in those with another fault")
	flags.BoolVar(&o.Abandon, "fix-with-unreachable-masters", false, "give up the data of dead masters that no replica can replace")
	flags.BoolVar(&o.RescueStrays, "rescue-strays", false, "put keys that clients cannot reach in the rescue file, not on the owner")
	flags.BoolVar(&o.Forget, "forget-dead", false, "drop dead nodes that own no slots")
	a.limits.registerSync(flags, "wait for a replica's full sync")
	registerMove(flags, &o.Move)
	return cmd
}

// fix makes one change for each round, since the steps of one round can make further steps possible.
func (a *app) fix(ctx context.Context, c *ops.Cluster, o ops.FixOptions) error {
	fix, err := c.PlanFix(ctx, o)
	if err != nil {
		return err
	}
	if !fix.HasRound() {
		a.console.Plan(view.FixPlanOf(fix.Plan))
	}
	for err == nil && fix.HasRound() {
		if fix.Rounds > 0 {
			a.console.Notef("Those steps are done, and have made these possible:")
		}
		if err = a.change(ctx, c.Unlock, func() (proposal, error) { return proposeRound(ctx, fix) }); fix.Rounds == 0 {
			return err
		}
	}
	if err == nil {
		err = fix.Verify(ctx)
	}
	result := view.FixedOf(fix.Result)
	if a.console.Result(result); err == nil && !result.Healthy {
		return shownError{errors.New("the cluster still has problems")}
	}
	return err
}

func proposeRound(ctx context.Context, fix *ops.Fix) (proposal, error) {
	err := fix.Relock(ctx)
	review, plan := ops.Review{Risks: fix.Plan.Risks}, view.FixPlanOf(fix.Plan)
	return proposal{Review: review, plan: plan, question: "Run these steps?", needsYes: fix.Plan.Abandons(), run: func() (view.View, error) {
		return nil, fix.RunRound(ctx)
	}}, err
}
