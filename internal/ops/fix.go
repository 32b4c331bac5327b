package ops

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// A repair may need a round each for addresses, replicas, masters, slots, keys and new nodes.
const maxFixRounds = 8

// FixOptions say what a repair may do.
type FixOptions struct {
	repair.Options
	Move reshard.Options
}

// Fix is a repair in rounds. Plan is that of the next round.
type Fix struct {
	Plan   repair.Plan
	Rounds int // how many have begun
	Result FixResult

	c        *Cluster
	repairer *repair.Repairer
	state    repair.State
}

// FixResult is what a repair has done.
type FixResult struct {
	Steps       []repair.Step
	RescueFiles []string
	// Snapshot is the state afterwards. It is nil if the repair failed before that was checked.
	Snapshot *cluster.Snapshot
	Findings []health.Finding
	// Left is what a further round would find.
	Left repair.Plan
}

// PlanFix finds the cluster at all the given addresses, locks it, and plans the first round.
func (c *Cluster) PlanFix(ctx context.Context, o FixOptions) (*Fix, error) {
	f := &Fix{c: c}
	f.repairer = &repair.Repairer{
		Client: c.Client, Finder: c.finder(), Options: o.Options, Consent: c.Consent, SyncTimeout: c.SyncTimeout, Move: o.Move, Note: c.note, Alert: c.alert,
		Begin: func(step repair.Step) { c.Report(Detail(advice.Textf("Step: %s", step))) },
		Finish: func(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan, options reshard.Options) error {
			c.Snapshot = s
			move, err := c.newMover(options).check(ctx, plan)
			if err != nil {
				return err
			}
			moved, err := move.Run(ctx)
			f.addRescueFile(moved.RescueFile)
			return err
		},
	}
	if err := f.lockAndPlan(ctx); err != nil {
		return nil, err
	}
	observed := Observed{Snapshot: f.state.Snapshot}
	if o.Search {
		observed.Foreign = f.state.Foreign()
	}
	c.Report(observed)
	return f, nil
}

// Relock plans the next round again if the lock has been released since it was planned.
func (f *Fix) Relock(ctx context.Context) error {
	if f.c.DryRun || f.c.lock.release != nil {
		return nil
	}
	return f.lockAndPlan(ctx)
}

func (f *Fix) lockAndPlan(ctx context.Context) error {
	c := f.c
	found, err := f.repairer.Find(ctx)
	if err := c.begin(ctx, found, err); err != nil {
		return err
	}
	if err := c.lockAndRefresh(ctx); err != nil {
		return err
	}
	if _, err := c.newMover(f.repairer.Move).mover.AwaitIdle(ctx, c.Snapshot); err != nil {
		return err
	}
	return f.replan(ctx)
}

// HasRound reports whether another round is to run.
func (f *Fix) HasRound() bool { return len(f.Plan.Steps) > 0 && f.Rounds < maxFixRounds }

// RunRound takes the planned steps, and plans the next round.
func (f *Fix) RunRound(ctx context.Context) error {
	f.Rounds++
	done, err := f.repairer.Run(ctx, f.state, f.Plan)
	f.Result.Steps = append(f.Result.Steps, f.Plan.Steps[:done]...)
	if f.addRescueFile(f.repairer.RescueFile()); err != nil {
		return err
	}
	return f.replan(ctx)
}

// Verify checks the cluster after the last round.
func (f *Fix) Verify(ctx context.Context) error {
	f.c.operator().ReleaseRoles(ctx, f.state.Reachable()) // an apply may have been killed during its move
	state, findings, err := f.repairer.Verify(ctx, f.state, f.Plan)
	if err == nil {
		f.Result.Snapshot, f.Result.Findings, f.Result.Left = state.Snapshot, findings, f.Plan
	}
	return err
}

func (f *Fix) replan(ctx context.Context) (err error) {
	if f.state, err = f.repairer.ReadState(ctx); err == nil {
		f.Plan = repair.NewPlan(f.state, f.repairer.Options)
	}
	return err
}

func (f *Fix) addRescueFile(path string) {
	if path != "" && !slices.Contains(f.Result.RescueFiles, path) {
		f.Result.RescueFiles = append(f.Result.RescueFiles, path)
	}
}
