package ops

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/repair"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Each round can uncover the next: addresses, replicas, masters, slots, keys and new nodes.
const maxFixRounds = 8

// Fix is a repair in rounds. State and Plan are those of the next round.
type Fix struct {
	State repair.State
	Plan  repair.Plan

	c        *Cluster
	repairer *repair.Repairer
	result   FixResult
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
func (c *Cluster) PlanFix(ctx context.Context, options repair.Options, move reshard.Options) (_ context.Context, _ *Fix, err error) {
	f := &Fix{c: c}
	f.repairer = &repair.Repairer{
		Client: c.Client, Finder: c.finder(), Options: options, Consent: c.Consent, SyncTimeout: c.SyncTimeout, Move: move, Note: c.note, Alert: c.alert,
		Begin: func(step repair.Step) { c.Report(RepairStep(step)) },
		Finish: func(ctx context.Context, s *cluster.Snapshot, plan reshard.Plan, options reshard.Options) error {
			c.Snapshot = s
			move, err := c.newMover(options).Check(ctx, plan)
			if err != nil {
				return err
			}
			moved, err := move.Run(ctx)
			f.addRescueFile(moved.RescueFile)
			return err
		},
	}
	ctx, err = f.LockAndPlan(ctx)
	return ctx, f, err
}

// LockAndPlan plans the next round again, after [Cluster.Unlock].
func (f *Fix) LockAndPlan(ctx context.Context) (_ context.Context, err error) {
	c := f.c
	found, err := f.repairer.Find(ctx)
	if err := c.begin(ctx, found, err); err != nil {
		return ctx, err
	}
	if ctx, err = c.Lock(ctx); err != nil {
		return ctx, err
	}
	if _, err := c.newMover(f.repairer.Move).mover.AwaitIdle(ctx, c.Snapshot); err != nil {
		return ctx, err
	}
	return ctx, f.replan(ctx)
}

// Run asks for approval before each round, from 1 on, and checks the cluster after the last.
// There is no result if the first round is not approved.
func (f *Fix) Run(ctx context.Context, approve func(round int, plan repair.Plan) (bool, error)) (*FixResult, error) {
	for round := 1; len(f.Plan.Steps) > 0 && round <= maxFixRounds; round++ {
		if agreed, err := approve(round, f.Plan); !agreed {
			if round == 1 {
				return nil, err
			}
			return &f.result, err
		}
		done, err := f.repairer.Run(ctx, f.State, f.Plan)
		f.result.Steps = append(f.result.Steps, f.Plan.Steps[:done]...)
		if f.addRescueFile(f.repairer.RescueFile()); err == nil {
			err = f.replan(ctx)
		}
		if err != nil {
			return &f.result, err
		}
	}
	state, findings, err := f.repairer.Verify(ctx, f.State, f.Plan)
	if err == nil {
		f.result.Snapshot, f.result.Findings, f.result.Left = state.Snapshot, findings, f.Plan
	}
	return &f.result, err
}

func (f *Fix) replan(ctx context.Context) (err error) {
	if f.State, err = f.repairer.ReadState(ctx); err == nil {
		f.Plan = repair.NewPlan(f.State, f.repairer.Options)
	}
	return err
}

func (f *Fix) addRescueFile(path string) {
	if path != "" && !slices.Contains(f.result.RescueFiles, path) {
		f.result.RescueFiles = append(f.result.RescueFiles, path)
	}
}
