package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Each round can uncover the next: addresses, then masters, then slots, then keys.
const maxFixRounds = 5

type fixOptions struct {
	repair.Options
	search bool
	move   moveFlags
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

Where a key exists twice, the copy that clients were being served wins, and a
differing one is first saved to a file. Keys that clients cannot reach go to
their slot's owner and so reappear, unless --rescue-strays is given. Data is
given up only with --fix-with-unreachable-masters.

If all nodes have come back on new addresses, give every one of them as ADDR,
with commas between them.`,
		Example: `  rcm fix 10.0.0.1:7000 --dry-run
  rcm fix 10.0.0.1:7000 --search-multiple-owners --forget-dead
  rcm fix 10.1.0.1:7000,10.1.0.2:7000,10.1.0.3:7000`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.fix(cmd.Context(), args[0], o) },
	}
	flags := cmd.Flags()
	flags.BoolVar(&o.search, "search-multiple-owners", false, "look for stray keys in every slot")
	flags.BoolVar(&o.Abandon, "fix-with-unreachable-masters", false, "give up the data of dead masters that no replica can replace")
	flags.BoolVar(&o.RescueStrays, "rescue-strays", false, "put keys that clients cannot reach in the rescue file, not on the owner")
	flags.BoolVar(&o.Forget, "forget-dead", false, "drop dead nodes that own no slots")
	o.move.register(flags)
	return cmd
}

func (a *app) fix(ctx context.Context, addr string, o fixOptions) error {
	// A node that stays unusable is an obstacle in the plan, and other repairs go on.
	wait := nodestate.Wait{Needs: o.Needs, Note: a.noteWait}
	s, err := a.observePatiently(ctx, addr, wait)
	if err != nil {
		return err
	}
	if ctx, err = a.lockSession(ctx, s); err != nil {
		return err
	}
	m := a.newMoving(s, o.move)
	if s.snapshot, err = m.mover.AwaitIdle(ctx, s.snapshot); err != nil {
		return err
	}
	var result ui.Fixed
	mender, err := a.newMender(m, addr, o, &result)
	if err != nil {
		return err
	}
	state, err := mender.Survey(ctx, s.snapshot)
	if err != nil {
		return err
	}
	a.console.Show(ui.ClassicCheck{Snapshot: s.snapshot, Summary: true, Listing: true, Foreign: foreignKeys(state, o.search)})

	plan := repair.NewPlan(state, o.Options)
	a.console.Plan(ui.FixPlanOf(plan))
	for round := 1; len(plan.Steps) > 0 && round <= maxFixRounds; round++ {
		if round > 1 {
			a.console.Show(ui.FixPlanOf(plan))
		}
		if agreed, err := a.consentToFix(ctx, plan); !agreed {
			return err
		}
		done, err := mender.Run(ctx, state, plan)
		result.Add(plan.Steps[:done], mender.RescueFile())
		if err == nil {
			state, err = resurvey(ctx, mender, wait)
		}
		if err != nil {
			a.console.Result(result.Unchecked())
			return err
		}
		plan = repair.NewPlan(state, o.Options)
	}
	return a.judgeFix(state, plan, result)
}

func (a *app) newMender(m *moving, addr string, o fixOptions, result *ui.Fixed) (*repair.Mender, error) {
	given, err := parseEndpoints(addr)
	return &repair.Mender{
		Client: m.client, Given: given.addresses, PreferIPv6: a.connection.ipv6, Search: o.search, Move: o.move.options,
		Begin: func(step repair.Step) { a.console.Detailf("Step: %s", ui.FixStepOf(step)) },
		Alert: func(message string) { a.console.Alertf("%s", message) },
		Note:  a.noteWait,
		Finish: func(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan) error {
			m.snapshot = s
			checked, err := m.check(ctx, plan)
			if err != nil {
				return err
			}
			moved, err := m.run(ctx, checked)
			result.Add(nil, moved.RescueFile)
			return err
		},
	}, err
}

func resurvey(ctx context.Context, mender *repair.Mender, wait nodestate.Wait) (repair.State, error) {
	s, err := wait.Observe(ctx, mender.Client, nil)
	if err == nil {
		s, err = mender.Settle(ctx, s)
	}
	if err != nil {
		return repair.State{}, err
	}
	return mender.Survey(ctx, s)
}

// foreignKeys returns nil unless they were searched for.
func foreignKeys(state repair.State, searched bool) map[cluster.NodeID]map[cluster.Slot]int64 {
	if !searched {
		return nil
	}
	return state.Keys
}

func (a *app) consentToFix(ctx context.Context, plan repair.Plan) (bool, error) {
	if !a.console.Classic || a.dryRun || a.yes {
		return a.consent(ctx, ui.Question{Text: "Run these steps?", Required: plan.Abandons()})
	}
	// redis-cli asks once for each kind of uncovered slot, and about nothing else.
	for holders, prompt := range []string{"covering with a random node", "covering with those nodes", "moving keys into a single node"} {
		if slices.ContainsFunc(plan.Steps, func(s repair.Step) bool { return s.Action == repair.Cover && s.Holders == holders }) {
			if err := a.console.Confirm(ctx, ui.Question{Classic: "Fix these slots by " + prompt + "? (type 'yes' to accept): "}); err != nil {
				return false, err
			}
		}
	}
	return true, nil
}

// judgeFix makes the state afterwards the command's outcome.
func (a *app) judgeFix(state repair.State, left repair.Plan, result ui.Fixed) error {
	findings := append(health.Check(state.Snapshot), health.Strays(state.Snapshot, state.Keys)...)
	health.GravestFirst(findings)
	result = result.Checked(state.Snapshot, findings, left)
	a.console.Result(result)
	if !result.Healthy {
		return shownError{errors.New("the cluster still has problems")}
	}
	return nil
}
