package repair

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// settleTimeout bounds each wait for nodes to show what a step has done.
const settleTimeout = 30 * time.Second

// Repairer reads a cluster's state and runs plans on it.
type Repairer struct {
	Client  *cluster.Client
	Finder  discover.Finder
	Options Options
	// Consent holds the risks that a step may take.
	Consent *risk.Consent
	// SyncTimeout bounds the wait for a replica's full sync.
	SyncTimeout time.Duration
	// Move tunes how keys are migrated.
	Move reshard.Options
	// Finish runs a plan with the mover.
	Finish func(context.Context, *cluster.Snapshot, reshard.Plan, reshard.Options) error
	// Begin is called before each step runs.
	Begin func(Step)
	// Alert reports keys that a person should look at.
	Alert func(message string)
	// Note reports what is being waited for.
	Note func(message string)

	session   *migrate.Session
	repointed bool // a step has given a replica another master, or another address for it
	history   History
}

// RescueFile returns the path of the rescue file, or "" if no key was saved.
func (r *Repairer) RescueFile() string {
	if r.session == nil {
		return ""
	}
	path, _ := r.session.Rescued()
	return path
}

// Run carries out a plan, and returns how many of its steps are done. If ctx ends,
// it stops between two kinds of step; a new plan goes on from there.
func (r *Repairer) Run(ctx context.Context, state State, plan Plan) (done int, err error) {
	r.history = History{Displaced: map[cluster.NodeID]cluster.SlotSet{}, Saved: state.History.Saved, LostNode: state.hasLostNode()}
	maps.Copy(r.history.Displaced, state.History.Displaced)
	for done < len(plan.Steps) {
		steps := plan.Steps[done:]
		if end := slices.IndexFunc(steps, func(s Step) bool { return s.Action != steps[0].Action }); end >= 0 {
			steps = steps[:end]
		}
		if ctx.Err() != nil {
			return done, context.Cause(ctx)
		}
		for _, step := range steps {
			r.Begin(step)
		}
		if err := r.run(ctx, state, plan, steps); err != nil {
			return done, fmt.Errorf("the %s step failed: %w", steps[0].Action, err)
		}
		done += len(steps)
		r.repointed = r.repointed || slices.Contains([]Action{Promote, Rejoin, Follow}, steps[0].Action)
	}
	return done, nil
}

// run executes steps that all have the same action.
func (r *Repairer) run(ctx context.Context, state State, plan Plan, steps []Step) error {
	switch steps[0].Action {
	case Save:
		return r.save(ctx, steps)
	case Rejoin:
		return r.rejoin(ctx, state, plan, steps)
	case Promote:
		return inOrder(ctx, steps, func(ctx context.Context, step Step) error { return r.promote(ctx, state, step) })
	case Withdraw:
		ctx := context.WithoutCancel(ctx)
		if steps[0].Peer == nil {
			return inOrder(ctx, steps, func(ctx context.Context, step Step) error { return r.withdrawEverywhere(ctx, state, step) })
		}
		return each.Do(steps, func(step Step) error { return r.withdraw(ctx, step) })
	case Align:
		return r.align(ctx, steps)
	case Cover:
		return inOrder(ctx, steps, r.cover)
	case Close:
		return each.Do(steps, func(step Step) error { return r.applyToSlots(ctx, step.Node, step.Slots, setslot.Stable) })
	case Rescue:
		return inOrder(ctx, steps, r.rescue)
	case Carry:
		return inOrder(ctx, steps, r.carry)
	case Finish:
		return r.finish(ctx, steps)
	case Follow:
		return each.Do(steps, func(step Step) error { return r.follow(ctx, step) })
	case Join:
		return inOrder(ctx, steps, r.join)
	case Forget:
		return inOrder(ctx, steps, r.forget)
	}
	return fmt.Errorf("there is no such action as %q", steps[0].Action)
}

func inOrder(ctx context.Context, steps []Step, act func(context.Context, Step) error) error {
	for _, step := range steps {
		if err := act(ctx, step); err != nil {
			return err
		}
	}
	return nil
}

// await waits until shows is true of every live node. Meanwhile it periodically
// calls gossipTo, if set, with the nodes that are behind.
func (r *Repairer) await(ctx context.Context, what string, shows func(*cluster.Node) bool, gossipTo func(s *cluster.Snapshot, behind []*cluster.Node)) (*cluster.Snapshot, error) {
	const repeatAfter = 500 * time.Millisecond
	var gossiped time.Time
	return r.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		behind := s.Filter(func(n *cluster.Node) bool { return n.Reachable() && !shows(n) })
		if len(behind) == 0 {
			return nil
		}
		if gossipTo != nil && time.Since(gossiped) > repeatAfter {
			gossipTo(s, behind)
			gossiped = time.Now()
		}
		return fmt.Errorf("%s does not show that %s", behind[0], what)
	})
}
