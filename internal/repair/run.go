package repair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

const settleTimeout = 30 * time.Second

// Repairer reads a cluster's state and runs plans on it.
type Repairer struct {
	Client      *cluster.Client
	Finder      discover.Finder
	Options     Options
	Consent     *risk.Consent
	SyncTimeout time.Duration
	Move        reshard.Options
	Finish      func(context.Context, *cluster.Snapshot, reshard.Plan, reshard.Options) error
	// Begin is called before each step runs.
	Begin func(Step)
	// Alert reports keys that a person should look at.
	Alert func(message string)
	// Note reports what is being waited for.
	Note func(message string)

	migration *migrate.Method
	repointed bool // a step has given a replica another master, or another address for it
	history   History
}

// RescueFile returns the path of the rescue file after a [Repairer.Run], or "" if no key was saved.
func (r *Repairer) RescueFile() string { return r.migration.Rescue.Path() }

// Run carries out a plan, and returns how many of its steps are done. If ctx ends,
// it stops between two kinds of step; a new plan goes on from there.
func (r *Repairer) Run(ctx context.Context, state State, plan Plan) (done int, err error) {
	if r.migration == nil { // all rounds share its rescue file and its rate
		r.migration = migrate.NewMethod(r.Client, migrate.Options{
			MaxStall: r.Move.MaxStall, KeysPerCommand: r.Move.KeysPerCommand, Limiter: poll.NewLimiter(r.Move.BytesPerSecond),
			Timeout: r.Move.Timeout, Rescue: rescue.NewFile(r.Move.RescueDir, r.Alert), Alert: r.Alert, Warn: r.Alert, Carried: func(int) {},
		})
	}
	r.history = History{Displaced: map[cluster.NodeID]cluster.SlotSet{}, Saved: state.History.Saved, LostNode: state.hasLostNode()}
	maps.Copy(r.history.Displaced, state.History.Displaced)
	runners := round{r, state, plan}.runners()
	for _, steps := range list.GroupBy(plan.Steps, func(s Step) Action { return s.Action }) {
		if ctx.Err() != nil {
			return done, context.Cause(ctx)
		}
		for _, step := range steps {
			r.Begin(step)
		}
		if err := runners[steps[0].Action](ctx, steps); err != nil {
			return done, fmt.Errorf("the %s step failed: %w", steps[0].Action, err)
		}
		done += len(steps)
		r.repointed = r.repointed || slices.Contains([]Action{Promote, Rejoin, Follow}, steps[0].Action)
	}
	return done, nil
}

type round struct {
	*Repairer
	state State
	plan  Plan
}

// runner executes steps that all have the same action.
type runner func(context.Context, []Step) error

func (r round) runners() map[Action]runner {
	return map[Action]runner{
		Save:     r.save,
		Promote:  inOrder(r.promote),
		Withdraw: r.withdraw,
		Rejoin:   r.rejoin,
		Align:    r.align,
		Cover:    inOrder(r.cover),
		Discard:  inOrder(r.discard),
		Close:    atOnce(r.close),
		Rescue:   inOrder(r.rescue),
		Carry:    inOrder(r.carry),
		Finish:   r.finish,
		Follow:   atOnce(r.follow),
		Join:     inOrder(r.join),
		Forget:   inOrder(r.forget),
	}
}

func atOnce(act func(context.Context, Step) error) runner {
	return func(ctx context.Context, steps []Step) error {
		return list.DoAtOnce(steps, func(step Step) error { return act(ctx, step) })
	}
}

func inOrder(act func(context.Context, Step) error) runner {
	return func(ctx context.Context, steps []Step) error {
		return list.Try(steps, func(step Step) error { return act(ctx, step) })
	}
}

func (r *Repairer) operator(averted ...risk.Risk) membership.Operator {
	return membership.Operator{
		Client: r.Client, PreferIPv6: r.Finder.PreferIPv6, SyncTimeout: r.SyncTimeout, Consent: r.Consent.With(averted...),
		Report: func(event membership.Event) {
			if warning, ok := event.(membership.Warning); ok {
				r.Alert(string(warning))
			}
		},
	}
}

// awaitGossip has a node broadcast its state until every live node's entry for it satisfies knows.
func (r *Repairer) awaitGossip(ctx context.Context, subject *cluster.Node, what string, knows func(*cluster.Member) bool) error {
	broadcasts := rate.Sometimes{Interval: 500 * time.Millisecond}
	_, err := r.Client.Await(ctx, settleTimeout, func(s *cluster.Snapshot) error {
		behind := list.Filter(s.Reachable(), func(node *cluster.Node) bool {
			entry := node.View.Member(subject.ID)
			return entry == nil || !knows(entry) || inHandshake(node.View)
		})
		if behind == nil {
			return nil
		}
		if now := s.Node(subject.ID); now != nil && now.Reachable() {
			broadcasts.Do(func() { gossip.Broadcast(ctx, r.Client, now, behind) })
		}
		return fmt.Errorf("%s does not show that %s %s", behind[0], subject, what)
	})
	return err
}

// Verify returns what is wrong once no step is left. Unless the last plan met an obstacle,
// a cluster whose slots are in order first gets time to come up, and to sync its replicas.
func (r *Repairer) Verify(ctx context.Context, state State, last Plan) (State, []health.Finding, error) {
	isSettled := func(s *cluster.Snapshot) bool { return health.Down(s) == nil && r.unsynced(s) == nil }
	if len(last.Obstacles) == 0 && problemSlots(state.Snapshot).IsZero() && !isSettled(state.Snapshot) {
		r.Note("Waiting for the cluster to come up, and for its replicas to sync.")
		r.awaitSettled(ctx, isSettled)
		var err error
		if state, err = r.ReadState(ctx); err != nil {
			return state, nil, err
		}
	}
	strays := health.Strays(state.Cluster, state.Foreign())
	for i, finding := range strays {
		if !r.Options.Search && !finding.Nodes[0].Slots.IsZero() { // it was not asked to move them
			strays[i].Severity = health.Warning
		}
	}
	findings := slices.Concat(health.CheckAll(state.Cluster), strays, health.Refusals(state.Snapshot, r.refusals(ctx, state.Snapshot)), health.Down(state.Snapshot), r.unsynced(state.Snapshot))
	health.SortBySeverity(findings)
	return state, findings, context.Cause(ctx)
}

// awaitSettled waits for settleTimeout, or for as long as a full sync is under way, up to
// SyncTimeout. It returns no error, since what has not settled by then becomes a finding.
func (r *Repairer) awaitSettled(ctx context.Context, isSettled func(*cluster.Snapshot) bool) {
	deadline := time.Now().Add(settleTimeout)
	_, _ = r.Client.Await(ctx, cmp.Or(r.SyncTimeout, membership.DefaultSyncTimeout), func(s *cluster.Snapshot) error {
		if slices.ContainsFunc(r.unsynced(s), func(f health.Finding) bool { return f.Code == health.ReplicaSyncing }) {
			deadline = time.Now().Add(settleTimeout)
		}
		if !isSettled(s) && time.Now().Before(deadline) {
			return errors.New("the cluster has not settled")
		}
		return nil
	})
}

// unsynced reports the replicas that could not take over yet, if this run has repointed any replica.
func (r *Repairer) unsynced(s *cluster.Snapshot) []health.Finding {
	if !r.repointed {
		return nil
	}
	findings := health.BrokenLinks(s)
	for i := range findings {
		findings[i].Severity = health.Error
	}
	return findings
}

// refusals returns the owners that refuse writes. If one would meet its min-replicas-to-write
// once its replicas have synced, it first waits a little for that.
func (r *Repairer) refusals(ctx context.Context, s *cluster.Snapshot) (refusals []*nodestate.WriteRefusal) {
	const maxWait = 10 * time.Second
	if refusals = nodestate.RefusingOwners(ctx, r.Client, s); len(refusals) == 0 {
		return nil
	}
	_, _ = r.Client.Await(ctx, maxWait, func(s *cluster.Snapshot) error { // the last refusals are the outcome
		refusals = nodestate.RefusingOwners(ctx, r.Client, s)
		if slices.ContainsFunc(refusals, func(w *nodestate.WriteRefusal) bool {
			return w.Cause == nodestate.TooFewReplicas && int64(len(liveReplicas(s, w.Node))) > w.Node.Info.Int("min_slaves_good_slaves")
		}) {
			return errors.New("a replica has yet to sync")
		}
		return nil
	})
	return refusals
}
