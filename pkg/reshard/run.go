package reshard

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// A run gives up after this long without progress, on top of the time that a
	// failover takes.
	baseMaxWait = 30 * time.Second
	// Once it has been told to stop, it tries this long to close what is open.
	stoppingMaxWait = 10 * time.Second

	shortestPause, longestPause = 2 * time.Millisecond, 200 * time.Millisecond
)

// Result is what a run has done, whether or not it failed.
type Result struct {
	Slots       cluster.SlotSet // that have a new owner
	AtomicSlots cluster.SlotSet // those of them that moved by atomic migration
	Keys        int64           // counted in those slots afterwards, on their targets
	// Open are the slots that a failed run may have left half moved. Clients need
	// both nodes there, and the next plan finishes them.
	Open cluster.SlotSet
	// Lost are the slots in which a failed run found keys missing on the target, or in
	// which a fault may have brought deleted keys back.
	Lost cluster.SlotSet
	// RescueFile holds the differing copies of keys that lost, if there were any.
	RescueFile string
	// Snapshot is the last observation. After a run without an error, every
	// node in it shows the outcome.
	Snapshot *cluster.Snapshot
}

// run is the state of one [Job.Run].
type run struct {
	*Job
	session *migrate.Session
	shards  shards
	// interrupt ends when no more slots are to be opened. Commands run under a
	// context that outlives it, so that the open ones get closed.
	interrupt    context.Context
	stop         context.CancelCauseFunc
	advanced     atomic.Int64 // counts every sign of progress
	lags         int          // snapshots in which a view was out of date
	unheardSince map[cluster.NodeID]time.Time

	// Under the job's lock.
	opened      cluster.SlotSet // for MIGRATE
	started     cluster.SlotSet // in atomic jobs
	claimed     cluster.SlotSet // that a target has been told to take
	closed      cluster.SlotSet
	lost        cluster.SlotSet
	losses      []error
	counted     cluster.SlotSet
	found       slotstats.Counts // in those slots, on the targets
	proven      map[pair]bool    // by an atomic job with keys
	preflights  map[pair]int     // the number of failures, or preflightPassed
	jobFailures int
	broadcastAt map[cluster.NodeID]time.Time
}

type pair struct{ source, target cluster.NodeID }

func (r route) pair() pair { return pair{r.source.ID, r.target.ID} }

// Run moves the slots, and returns when every reachable node shows the outcome, and
// the keys have been found on the targets and on their replicas that answer.
// Failovers are followed, and transient faults are retried.
//
// When ctx ends, the slots that are open are finished first, and the error is the
// context's cause. A job can be run once.
func (j *Job) Run(ctx context.Context) (Result, error) {
	r := &run{
		Job: j, shards: shardsOf(j.snapshot, j.plan),
		found: slotstats.Counts{}, proven: map[pair]bool{}, preflights: map[pair]int{}, broadcastAt: map[cluster.NodeID]time.Time{},
		unheardSince: map[cluster.NodeID]time.Time{},
	}
	r.interrupt, r.stop = context.WithCancelCause(ctx)
	defer r.stop(nil)
	defer j.mover.forgetNotices()
	options := j.mover.options
	r.session = migrate.NewSession(j.mover.client, migrate.Options{
		MaxStall: options.MaxStall, KeysPerCommand: options.KeysPerCommand, BytesPerSecond: options.BytesPerSecond,
		Timeout: options.Timeout, RescueDir: options.RescueDir, MeetsStrays: options.Replace || j.meetsStrays, Carried: r.carried,
		Alert: func(message string) { j.mover.notef(LevelAlert, "%s", message) },
		Warn:  func(message string) { j.mover.notef(LevelWarning, "%s", message) },
	})
	for id, shard := range r.shards {
		shard.received, shard.mayEvict = arrival.NewReceived(j.snapshot.Node(id)), options.AllowEviction || slices.Contains(j.evicting, id)
	}
	r.watchTargets(ctx)

	before := j.snapshot
	var err error
	r.opened = slotsOf(j.plan.Unfinished)
	for _, phase := range slices.Concat(phases(j.plan.Unfinished), phases(j.plan.Moves)) {
		// A slot that was found half moved may move on.
		again := r.closed.Intersect(slotsOf(phase))
		r.opened, r.closed = r.opened.Minus(again), r.closed.Minus(again)
		for id, shard := range r.shards {
			shard.manifests, shard.sent = nil, arrival.NewSent(cmp.Or(r.snapshot.Node(shard.master), before.Node(id)))
		}
		if err = r.complete(context.WithoutCancel(ctx), phase); err != nil {
			break
		}
	}
	r.countRest(context.WithoutCancel(ctx), before)
	result := Result{Slots: r.closed, AtomicSlots: r.closed.Intersect(r.started).Minus(r.opened), Keys: slotstats.Total(r.found), Snapshot: j.snapshot}
	result.Lost = r.lost
	result.RescueFile, _ = r.session.Rescued()
	if err = withLosses(err, r.losses); err != nil {
		result.Open = r.opened.Minus(r.closed)
	}
	return result, cmp.Or(err, r.checkEvictions(before))
}

// withLosses puts the losses first. Neither an interrupt nor a later fault may hide one.
func withLosses(err error, losses []error) error {
	if len(losses) == 0 {
		return err
	}
	all := losses[0]
	for _, other := range append(losses[1:], err) {
		if other != nil && !strings.Contains(all.Error(), other.Error()) {
			all = fmt.Errorf("%w; %s", all, other.Error())
		}
	}
	return all
}

func (r *run) carried(keys int) {
	if keys > 0 {
		r.advanced.Add(1)
		r.mover.report(Carried{keys})
	}
}

func (r *run) noteOpened(slots cluster.SlotSet) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.opened = r.opened.Union(slots)
}

func (r *run) noteClosed(route route) {
	r.mu.Lock()
	news := route.slots.Minus(r.closed)
	r.closed = r.closed.Union(news)
	r.mu.Unlock()
	if !news.IsZero() {
		r.advanced.Add(1)
		r.mover.report(Moved{route.source.Node, route.target.Node, news})
	}
}

// complete repeats one step until a phase is done: read the cluster, and do what
// is left. So a retry runs the same code as the first attempt.
func (r *run) complete(ctx context.Context, phase []Move) error {
	var since time.Time
	advanced := int64(-1) // so that a long first step does not count as time without progress
	for {
		if r.interrupt.Err() != nil && r.opened.Union(r.started).Intersect(slotsOf(phase)).IsZero() {
			return context.Cause(r.interrupt)
		}
		done, err := r.step(ctx, phase)
		if done {
			return err
		}
		if errors.Is(err, ErrNoRoom) && r.interrupt.Err() == nil {
			r.stop(err)
			continue
		}
		if err != nil && !isRetryable(err) {
			return err
		}
		if now := r.advanced.Load(); now != advanced {
			advanced, since = now, time.Now()
		}
		stuck, maxWait := time.Since(since), r.maxWait(err)
		if stuck > maxWait {
			return fmt.Errorf("gave up after %v without progress: %w", maxWait, cmp.Or(err, errors.New("the nodes do not do as they are told")))
		}
		if err != nil {
			if stuck > 2*time.Second {
				r.mover.notef(LevelInfo, "Trying again for up to %v: %v", maxWait, err)
			}
			time.Sleep(min(shortestPause+stuck/8, longestPause))
		}
	}
}

func (r *run) step(ctx context.Context, phase []Move) (done bool, err error) {
	s, err := r.mover.client.Observe(ctx)
	if errors.Is(err, cluster.ErrLockLost) {
		return false, err
	}
	if err != nil {
		return false, retryableError{err}
	}
	r.snapshot = s
	past := history{opened: r.opened, closed: r.closed, atomic: r.AtomicSlots, interrupted: r.interrupt.Err() != nil}
	states, err := r.readProgress(ctx, phase, past)
	if err = cmp.Or(r.checkFailovers(ctx, past.closed), err); err != nil {
		return false, err
	}
	past.interrupted = r.interrupt.Err() != nil
	switch next, work := states.next(past); next {
	case releaseSlots:
		return false, each.Do(work, func(route route) error { return r.releaseLate(ctx, route) })
	case claimOrphans, finishOpen:
		return false, r.attempt(ctx, work, byMigrate{run: r, resumed: work})
	case startAtomic, startMigrate:
		if err := r.recheck(ctx, states); err != nil {
			return false, err
		}
		if next == startAtomic {
			return false, r.attempt(ctx, work, &byAtomicJob{run: r, nodeLocks: map[cluster.NodeID]*sync.Mutex{}})
		}
		return false, r.attempt(ctx, work, byMigrate{run: r})
	}
	if err := r.verify(ctx, states); err != nil {
		return false, err
	}
	if err := r.confirm(ctx, states); err != nil {
		return false, err
	}
	return true, context.Cause(r.interrupt)
}

// readProgress is [progressOf] for the latest snapshot. It also follows failovers, reports
// the slots that are done, and connects to the nodes.
func (r *run) readProgress(ctx context.Context, phase []Move, past history) (moveStates, error) {
	r.shards.follow(r.snapshot)
	states, progressErr := progressOf(r.snapshot, phase, r.shards, past)
	for i := range states {
		m := &states[i]
		m.to.replicas.Follow(r.snapshot, m.target.Node)
		m.slots = m.done
		if r.noteClosed(m.route); m.sourceGone {
			continue
		}
		var err error
		if m.source, m.target, err = r.mover.endpoints(ctx, m.source.Node, m.target.Node); err != nil {
			return nil, err
		}
	}
	return states, progressErr
}

func (r *run) maxWait(cause error) time.Duration {
	if r.interrupt.Err() != nil {
		return stoppingMaxWait
	}
	r.mover.mu.Lock()
	defer r.mover.mu.Unlock()
	var longest time.Duration
	for _, settings := range r.mover.settings {
		node := migrate.Endpoint{Settings: settings}
		longest = max(longest, 2*node.NodeTimeout())
		// On Valkey, SETSLOT times out until its master gives up on a replica that hangs.
		if failure, ok := errors.AsType[*cluster.CommandError](cause); ok && failure.Command == "CLUSTER SETSLOT" && compat.Is(cause, compat.NoReplicas) {
			longest = max(longest, node.ReplicationTimeout())
		}
	}
	return baseMaxWait + longest
}

// checkEvictions reports what the memory guard could not prevent, such as a burst
// of writes by clients.
func (r *run) checkEvictions(before *cluster.Snapshot) error {
	for _, move := range r.plan.all() {
		was, is := before.Node(move.To), r.snapshot.Node(move.To)
		if is == nil || r.shards[move.To].mayEvict {
			continue
		}
		if evicted := is.Info.Int("evicted_keys") - was.Info.Int("evicted_keys"); evicted > 0 {
			return fmt.Errorf("%w: the slots have moved, but %s evicted %s meanwhile", ErrNoRoom, is, phrase.Count(evicted, "key"))
		}
	}
	return nil
}

// retryableError is a state of the cluster that should end by itself.
type retryableError struct{ error }

func retryablef(format string, args ...any) error { return retryableError{fmt.Errorf(format, args...)} }

// fatalError is an error that is not retried, whatever its cause.
type fatalError struct{ error }

func (e fatalError) Unwrap() error { return e.error }

// isRetryable reports whether it makes sense to read the cluster and try again.
func isRetryable(err error) bool {
	if _, ok := errors.AsType[fatalError](err); ok {
		return false
	}
	if refusal, ok := errors.AsType[*nodestate.WriteRefusal](err); ok {
		return refusal.Transient()
	}
	_, waiting := errors.AsType[retryableError](err)
	return waiting || errors.Is(err, replicas.ErrDemoted) || cluster.Transient(err) || compat.Is(err,
		// A node has begun to refuse writes. The next step closes what it can, and names the cause.
		compat.SaveFailed, compat.OutOfMemory,
		// A failover has changed roles or dropped markers.
		compat.RolesChanged, compat.ReadOnly, compat.Moved, compat.Ask,
		// A node has not heard of its peer yet, or cannot reach it.
		compat.UnknownNode, compat.MigrateConnect,
		// An atomic migration is still winding down.
		compat.InProgress, compat.MigrationEnding)
}
