package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/repair"
)

type fixOptions struct {
	repair.Options
	move moveFlags
}

func (a *app) newFixCommand() *cobra.Command {
	var o fixOptions
	cmd := &cobra.Command{
		Use:     "fix ADDR",
		GroupID: groupSlots,
		Short:   "Repair a broken cluster",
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.fix(cmd.Context(), args[0], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.Search, "search-multiple-owners", false, "move stray keys in every slot, not only in those with another fault")
	flags.BoolVar(&o.Abandon, "fix-with-unreachable-masters", false, "give up the data of dead masters that no replica can replace")
	flags.BoolVar(&o.RescueStrays, "rescue-strays", false, "put keys that clients cannot reach in the rescue file, not on the owner")
	flags.BoolVar(&o.Forget, "forget-dead", false, "drop dead nodes that own no slots")
	a.limits.sync = seconds(membership.DefaultSyncTimeout)
	flags.Var(&a.limits.sync, "sync-timeout", "wait for a replica's full sync")
	o.move.register(flags)
	return cmd
}

func (a *app) fix(ctx context.Context, addr string, o fixOptions) error {
	c, err := a.open(ctx, addr)
	if err != nil {
		return err
	}
	o.CoverBlank = a.policy.coverBlank
	ctx, fix, err := c.PlanFix(ctx, o.Options, o.move.options)
	if err != nil {
		return err
	}
	before := ui.ClassicCheck{Snapshot: fix.State.Snapshot, Summary: true, Listing: true}
	if o.Search {
		before.Foreign = fix.State.Foreign()
	}
	a.console.Show(before)
	a.console.Plan(ui.FixPlanOf(fix.Plan))

	asked := a.unlockToAsk(c)
	result, err := fix.Run(ctx, func(round int, plan repair.Plan) (bool, error) {
		if round > 1 {
			a.console.Notef("Those steps are done, and have made these possible:")
			a.console.Show(ui.FixPlanOf(plan))
		}
		agreed, err := a.agree(ctx, ui.FixQuestion(plan), plan.Risks...)
		if !agreed || !asked() {
			return agreed, err
		}
		a.console.Replan(func() { _, err = fix.LockAndPlan(ctx) })
		switch {
		case err != nil:
			return false, err
		case !ui.SamePlan(ui.FixPlanOf(plan), ui.FixPlanOf(fix.Plan)), a.consent.Require(fix.Plan.Risks...) != nil:
			return false, errPlanOutdated
		}
		a.console.Replan(func() { a.console.Risks(fix.Plan.Risks, &a.consent) })
		return true, nil
	})
	if result == nil {
		return err
	}
	view := ui.FixedOf(*result)
	if a.console.Result(view); err == nil && !view.Healthy {
		return shownError{errors.New("the cluster still has problems")}
	}
	return err
}
