package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/ui"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// moving takes a command through the mover's steps, and shows its events:
// prepareMove, then check, then run. Each leaves the session's snapshot current.
type moving struct {
	*session
	console *ui.Console
	mover   *reshard.Mover

	// Of the job that is running.
	job         *checkedMove
	progress    *ui.Progress
	slots, keys int64
}

// checkedMove is a plan that can work, and its view.
type checkedMove struct {
	plan reshard.Plan
	job  *reshard.Job
	view ui.MovePlan
}

func (a *app) newMoving(s *session, flags moveFlags) *moving {
	m := &moving{session: s, console: a.console}
	flags.options.Report = m.show
	m.mover = reshard.NewMover(s.client, flags.options)
	return m
}

// prepareMove refuses a cluster in which slots cannot be moved now.
func (a *app) prepareMove(ctx context.Context, s *session, flags moveFlags) (*moving, error) {
	m := a.newMoving(s, flags)
	snapshot, err := m.mover.Prepare(ctx, s.snapshot)
	if snapshot != nil {
		s.snapshot = snapshot
	}
	return m, err
}

// prepareLikeRedisCLI is prepareMove, with the check that redis-cli prints before
// the given activity.
func (a *app) prepareLikeRedisCLI(ctx context.Context, s *session, flags moveFlags, activity string, listing bool) (*moving, error) {
	m, err := a.prepareMove(ctx, s, flags)
	a.console.Show(ui.ClassicCheck{Snapshot: s.snapshot, Listing: listing})
	if is[*health.UnhealthyError](err) {
		return nil, inClassic(err, "*** Please fix your cluster problems before %s", activity)
	}
	return m, err
}

func (m *moving) check(ctx context.Context, plan reshard.Plan) (*checkedMove, error) {
	job, err := m.mover.Check(ctx, m.snapshot, plan)
	if err != nil {
		refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err)
		if err = m.withRemedy(err); refuses && len(refusal.Node.View.Importing) > 0 {
			err = fmt.Errorf("%w. Until then, clients cannot write new or moved keys in the open %s; 'rcm fix %s' closes those in which nothing has moved",
				err, phrase.Slots(refusal.Node.View.Open()), m.snapshot.Entry)
		}
		return nil, err
	}
	return &checkedMove{plan, job, ui.MovePlanOf(m.snapshot, plan, job)}, nil
}

// withRemedy names the flag or the command that overcomes a refusal.
func (m *moving) withRemedy(err error) error {
	switch refusal, refuses := errors.AsType[*nodestate.WriteRefusal](err); {
	case refuses && refusal.Cause == nodestate.TooFewReplicas && len(refusal.Node.View.Members) == 1:
		return fmt.Errorf("%w; first add it without slots, with 'rcm add-node %[2]s %[3]s', then give it a replica with "+
			"'rcm add-node NEW %[3]s --replica --master-id %[2]s', and then run 'rcm rebalance %[3]s --use-empty-masters'", err, refusal.Node, m.snapshot.Entry)
	case refuses:
		return fmt.Errorf("%w; %s", err, refusal.Cure(m.snapshot.Entry))
	case errors.Is(err, reshard.ErrUnprovenMove):
		return fmt.Errorf("%w; 'rcm fix %s' closes them and gives any keys to the slots' owner, or with --rescue-strays puts those in a file", err, m.snapshot.Entry)
	case is[*reshard.BigKeyError](err):
		return fmt.Errorf("%w; --allow-big-keys moves it anyway", err)
	case errors.Is(err, reshard.ErrStrayKeys):
		return fmt.Errorf("%w; mend that with 'rcm fix %s --search-multiple-owners', or add --replace", err, m.snapshot.Entry)
	case errors.Is(err, reshard.ErrNoRoom):
		return fmt.Errorf("%w; raise its maxmemory, move fewer slots, or for a cache add --allow-eviction", err)
	}
	return err
}

// checkAvoiding plans again without the slots that turn out to hold big keys.
func (m *moving) checkAvoiding(ctx context.Context, planner func(avoid cluster.SlotSet) (reshard.Plan, error)) (*checkedMove, error) {
	for avoid := (cluster.SlotSet{}); ; {
		plan, err := planner(avoid)
		if err != nil {
			return nil, err
		}
		checked, err := m.check(ctx, plan)
		big, found := errors.AsType[*reshard.BigKeyError](err)
		if !found || !big.Slots().Intersect(avoid).IsZero() {
			return checked, err
		}
		avoid = avoid.Union(big.Slots())
		m.console.Warnf("looking for other slots to move, since %v", big)
	}
}

// run returns a result even if it fails.
func (m *moving) run(ctx context.Context, checked *checkedMove) (ui.MoveResult, error) {
	start := time.Now()
	m.job, m.slots, m.keys, m.progress = checked, 0, 0, m.console.StartProgress()
	result, err := checked.job.Run(ctx)
	m.progress.Stop()
	m.snapshot = result.Snapshot
	if err != nil {
		state := describeOpen(result, err)
		if is[*nodestate.WriteRefusal](err) || errors.Is(err, reshard.ErrUnprovenMove) {
			err = m.withRemedy(err)
		}
		err = fmt.Errorf("%w; %s of %s moved, and %s", err, humanize.Comma(int64(result.Slots.Len())), phrase.Count(checked.plan.Len(), "slot"), state)
	}
	return ui.MoveResultOf(checked.view, result, time.Since(start)), err
}

// describeOpen says what clients see in the slots that a failed run has left open.
func describeOpen(result reshard.Result, cause error) string {
	if result.Open.IsZero() {
		return "no slot is open"
	}
	seen := "clients are redirected for moved and new keys, and may get TRYAGAIN for several at once"
	refusal, refuses := errors.AsType[*nodestate.WriteRefusal](cause)
	switch {
	case refuses && refusal.Node.Slots.Intersect(result.Open).IsZero():
		seen = "clients cannot write new keys or those that have moved"
	case refuses:
		seen = "clients cannot write the keys that have not moved"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" }):
		seen = "clients get CLUSTERDOWN, as in other slots, until the cluster is up again"
	case slices.ContainsFunc(result.Snapshot.Masters(), func(n *cluster.Node) bool { return nodestate.Of(n) != nodestate.Ready }):
		seen = "clients need both nodes of the move, and fail while either is away"
	}
	return fmt.Sprintf("in the open %s, %s. The next rebalance, reshard or fix finishes what is open", phrase.Slots(result.Open), seen)
}

func (m *moving) show(event reshard.Event) {
	switch event := event.(type) {
	case reshard.Notice:
		map[reshard.Level]func(string, ...any){
			reshard.LevelInfo: m.console.Notef, reshard.LevelWarning: m.console.Warnf, reshard.LevelAlert: m.console.Alertf,
		}[event.Level]("%s", event.Text)
		return
	case reshard.Carried:
		m.keys += int64(event.Keys)
	case reshard.Moved:
		m.slots += int64(event.Slots.Len())
		m.console.Detailf("Moved %s from %s to %s.", phrase.Slots(event.Slots), event.From, event.To)
	}
	// An empty slot takes about as long as a few keys.
	const keysPerSlot = 4
	allSlots, allKeys := int64(m.job.view.Slots), m.job.view.Keys
	m.progress.Set(m.slots*keysPerSlot+min(m.keys, allKeys), allSlots*keysPerSlot+allKeys,
		fmt.Sprintf("%d/%d slots, %s, %s/s", m.slots, allSlots, phrase.Count(m.keys, "key"), humanize.Comma(m.progress.Rate(m.keys))))
}
