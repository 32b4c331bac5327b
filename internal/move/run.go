package move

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
	"github.com/rcm-cli/rcm/internal/move/copyswitch"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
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

// Result is what a run has done. Package reshard documents it.
type Result struct {
	Slots, AtomicSlots cluster.SlotSet
	Keys               int64
	Open, Lost         cluster.SlotSet
	RescueFile         string
	Snapshot           *cluster.Snapshot
}

// run is the state of one [Job.Run].
type run struct {
	*Job
	shards    shards
	announcer *gossip.Announcer
	// interrupt ends when no more slots are to be opened. Commands run under a
	// context that outlives it, so that the open ones get closed.
	interrupt    context.Context
	lags         int // snapshots in which a view was out of date
	unheardSince map[cluster.NodeID]time.Time
	// found has the keys on the target, even 0, of each slot that was checked. It is under the job's lock.
	found slotstats.Counts
}

// Run moves the slots, and returns when every reachable node shows the outcome and the keys
// have been found. When ctx ends, the slots that are open are finished first.
func (j *Job) Run(ctx context.Context) (Result, error) {
	r := &run{
		Job: j, shards: shardsOf(j.snapshot, j.plan), announcer: gossip.NewAnnouncer(j.mover.client),
		unheardSince: map[cluster.NodeID]time.Time{}, found: slotstats.Counts{},
	}
	r.interrupt, r.ledger.stop = context.WithCancelCause(ctx)
	defer r.ledger.stop(nil)
	defer j.mover.forgetNotices()
	for id, shard := range r.shards {
		shard.received, shard.mayEvict = arrival.NewReceived(j.snapshot.Node(id)), j.mover.options.AllowEviction || slices.Contains(j.evicting, id)
	}
	r.watchTargets(ctx)

	before := j.snapshot
	var err error
	r.ledger.update(func(h *history) { h.opened, h.cutShort = j.open, j.open.Union(j.leftovers.Stale) })
	all := slices.Concat(phases(j.plan.Unfinished), phases(j.plan.Moves))
	if all == nil && !j.leftovers.Stale.IsZero() {
		all = [][]Move{nil}
	}
	for _, phase := range all {
		r.ledger.update(func(h *history) { // a slot that was found half moved may move again
			again := h.closed.Intersect(slotsOf(phase))
			h.opened, h.closed = h.opened.Minus(again), h.closed.Minus(again)
		})
		for id, shard := range r.shards {
			shard.manifests, shard.sent = nil, arrival.NewSent(cmp.Or(r.snapshot.Node(shard.master), before.Node(id)))
		}
		if err = r.complete(context.WithoutCancel(ctx), phase); err != nil {
			break
		}
	}
	r.countRest(context.WithoutCancel(ctx), before)
	past := r.ledger.read()
	result := Result{
		Slots: past.closed, AtomicSlots: past.closed.Intersect(past.started).Minus(past.opened), Keys: slotstats.Total(r.found),
		Lost: past.lost, RescueFile: r.rescue.Path(), Snapshot: j.snapshot,
	}
	if err = withLosses(err, r.ledger.losses); err != nil {
		result.Open = past.opened.Minus(past.closed)
	}
	return result, cmp.Or(err, r.checkEvictions(before))
}

// complete repeats one step until a phase is done: read the cluster, and do what
// is left. So a retry runs the same code as the first attempt.
func (r *run) complete(ctx context.Context, phase []Move) error {
	var since time.Time
	advanced := int64(-1) // so that a long first step does not count as time without progress
	for {
		if past := r.ledger.read(); r.interrupt.Err() != nil && past.opened.Union(past.started).Intersect(slotsOf(phase)).Union(past.cutShort).IsZero() {
			return context.Cause(r.interrupt)
		}
		done, err := r.step(ctx, phase)
		if done {
			return err
		}
		if errors.Is(err, ErrNoRoom) && r.interrupt.Err() == nil {
			r.ledger.stop(err)
			continue
		}
		if err != nil && !method.IsRetryable(err) {
			return err
		}
		if now := r.ledger.advanced.Load(); now != advanced {
			advanced, since = now, time.Now()
		}
		stuck, maxWait := time.Since(since), r.maxWait(err)
		if stuck > maxWait {
			return fmt.Errorf("gave up after %v without progress: %w", maxWait, cmp.Or(err, errors.New("the nodes do not do as they are told")))
		}
		if err != nil {
			if stuck > 2*time.Second {
				r.mover.notef(advice.Info, "Trying again for up to %v: %v", maxWait, err)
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
		return false, method.Retry(err)
	}
	r.snapshot = s
	past := r.ledger.read()
	states, err := r.readProgress(ctx, phase, past)
	var leftovers copyswitch.Leftovers
	if err == nil && !past.cutShort.IsZero() {
		if leftovers, err = r.clearLeftovers(ctx, past.cutShort); !leftovers.Stale.IsZero() || err != nil {
			return false, err
		}
	}
	if err = cmp.Or(r.checkFailovers(ctx, past.closed), err); err != nil {
		return false, err
	}
	next := states.next(r.assigned(), r.interrupt.Err() != nil)
	if leftovers.Incomplete && (next.action == moveFresh || next.action == verifyOutcome) {
		return false, method.Retryf("a master reports that the cluster is down")
	}
	switch next.action {
	case releaseSlots:
		return false, list.DoAtOnce(next.routes, func(route route) error { return r.releaseLate(ctx, route) })
	case claimOrphans, finishOpen:
		return false, r.attempt(ctx, next)
	case moveFresh:
		if err := r.recheck(ctx, states); err != nil {
			return false, err
		}
		return false, r.attempt(ctx, next)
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
		if r.ledger.noteClosed(m.route); m.sourceGone {
			continue
		}
		var err error
		if m.source, m.target, err = r.mover.endpoints(ctx, r.snapshot, m.source.Node, m.target.Node); err != nil {
			return nil, err
		}
		m.source.Shard, m.target.Shard = m.from.members, m.to.members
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
		node := endpoint.Endpoint{Settings: settings}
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

// history is what a run has done to slots, which a snapshot does not show.
type history struct {
	opened  cluster.SlotSet // marked on either node
	started cluster.SlotSet // in atomic jobs
	claimed cluster.SlotSet // that a target has been told to take
	closed  cluster.SlotSet // that have their new owner
	lost    cluster.SlotSet
	// cutShort may have tokens, from a window that failed or a run that was killed.
	cutShort cluster.SlotSet
}

// ledger keeps a run's history and reports its progress. It is the [method.Reporter] of every task.
type ledger struct {
	mover    *Mover
	stop     context.CancelCauseFunc // interrupts the run
	advanced atomic.Int64            // counts every sign of progress

	mu     sync.Mutex
	past   history
	undone int // keys that were reported as carried, and are to be carried again
	losses []error
}

func (l *ledger) read() history { return l.update(func(*history) {}) }

// update returns the history after the change.
func (l *ledger) update(change func(*history)) history {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.past)
	return l.past
}

func (l *ledger) Opening(slots cluster.SlotSet) {
	l.update(func(h *history) { h.opened = h.opened.Union(slots) })
}

func (l *ledger) Starting(slots cluster.SlotSet) {
	l.update(func(h *history) { h.started = h.started.Union(slots) })
}

func (l *ledger) Carried(keys int) {
	l.update(func(*history) { keys, l.undone = keys-l.undone, max(l.undone-keys, 0) })
	if keys > 0 {
		l.advance(Carried{keys})
	}
}

func (l *ledger) Lost(slots cluster.SlotSet, cause error) {
	l.update(func(h *history) {
		if !slots.Minus(h.lost).IsZero() {
			h.lost, l.losses = h.lost.Union(slots), append(l.losses, cause)
		}
	})
	l.stop(cause)
}

// noteClosed reports those of a route's slots that it has not reported before.
func (l *ledger) noteClosed(r route) {
	var news cluster.SlotSet
	l.update(func(h *history) { news, h.closed = r.slots.Minus(h.closed), h.closed.Union(r.slots) })
	if !news.IsZero() {
		l.advance(Moved{r.source.Node, r.target.Node, news})
	}
}

func (l *ledger) advance(event Event) {
	l.advanced.Add(1)
	l.mover.mu.Lock()
	defer l.mover.mu.Unlock()
	l.mover.options.Report(event)
}

// withLosses puts the losses first. Neither an interrupt nor a later fault may hide one.
func withLosses(err error, losses []error) error {
	if len(losses) == 0 {
		return err
	}
	all := losses[0]
	for _, other := range append(losses[1:], err) {
		if other != nil && !strings.Contains(all.Error(), other.Error()) {
			all = advice.Errorf("%w; %s", all, advice.Of(other))
		}
	}
	return all
}
