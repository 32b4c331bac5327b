package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
)

// Once the backlog is this large, further names are dropped and every key is copied again.
const maxBacklogBytes = 16 << 20

// round follows one set of servers on each side, until any of them fails or is replaced.
type round struct {
	*follower
	ctx    context.Context //nolint:containedctx // The feeds are bound to it before the round runs.
	cancel context.CancelCauseFunc

	mirror  *transfer.Mirror
	feeds   []*feed.Feed
	backlog *backlog.Backlog
	pool    copier.Pool
	scans   scans
	streams streams
	monitor monitor
	strays  strays

	names, retries   atomic.Int64 // see activity
	scanned          atomic.Int64
	comparing        atomic.Bool
	differing        atomic.Pointer[differences] // set while a comparison repairs nothing
	pauses           atomic.Int64                // counts the starts and the ends of this round's own pauses
	caughtUp         bool
	declined         bool // the operator has answered other than yes
	leftOutWhenAsked int
}

func isPausing(pauses int64) bool { return pauses%2 == 1 }

// newRound subscribes to every server of the source. The round outlives ctx, to drain after an interrupt.
func (f *follower) newRound(ctx context.Context) (_ *round, err error) {
	r := &round{follower: f, backlog: backlog.New(maxBacklogBytes), pool: make(copier.Pool)}
	r.streams.costs, r.strays.changed = map[string]time.Duration{}, map[int][]string{}
	r.ctx, r.cancel = context.WithCancelCause(context.WithoutCancel(ctx))
	defer context.AfterFunc(ctx, func() { r.cancel(context.Cause(ctx)) })()
	defer func() {
		if err != nil {
			r.cancel(err)
		}
	}()
	if r.mirror, err = f.Copy.Mirror(r.ctx, f.tally); err != nil {
		return nil, err
	}
	count := r.mirror.Route.Report
	r.mirror.Route.Report = func(batch []copier.Item, compared bool) {
		count(batch, compared)
		if !compared {
			r.noteCopies(batch)
		}
	}
	from := r.mirror.From
	if err := f.requireHistory(r.ctx, from); err != nil {
		return nil, err
	}
	choices, err := f.chooseFeeds(r.ctx, from)
	if err != nil {
		return nil, err
	}
	for i, server := range from.Servers {
		if err := f.turnOnNotifications(r.ctx, server.Conn, choices[i]); err != nil {
			return nil, err
		}
		subscription, err := feed.Open(r.ctx, server.Conn, choices[i].Method, f.timeout())
		if err != nil {
			return nil, err
		}
		r.feeds = append(r.feeds, subscription)
	}
	return r, nil
}

// requireHistory fails if the source has lost data other than by commands, since the target may be the only copy.
func (f *follower) requireHistory(ctx context.Context, from *layout.Layout) error {
	// Without INFO there is no history to go by, which matters only once a round has failed.
	if f.rescans.Load() > 0 || f.last.Servers[0].Info["run_id"] != "" {
		if err := from.RequireHistoryOf(ctx, f.last); err != nil {
			return finalError{cmp.Or(context.Cause(ctx), fmt.Errorf("%w. The cluster may have the only copy of some keys and writes, so rcm changes nothing more; "+
				"an import with --replace would discard them", err))}
		}
	}
	f.last = from
	return nil
}

// run returns nil after a cutover.
func (r *round) run(interrupt context.Context) error {
	var running sync.WaitGroup
	start := func(work func(context.Context) error) {
		running.Go(func() { r.cancel(work(r.ctx)) })
	}
	for i, subscription := range r.feeds {
		start(func(ctx context.Context) error { return subscription.Read(ctx, r.handlerFor(i)) })
	}
	// Nothing is copied before this first reading, which later ones are compared with.
	r.scans.want(prune | copyAll)
	stopWaiting := context.AfterFunc(interrupt, func() { r.cancel(context.Cause(interrupt)) })
	err := cmp.Or(r.checkSource(r.ctx), r.checkTarget(r.ctx))
	if stopWaiting(); err == nil {
		for range r.mirror.Workers() {
			start(func(ctx context.Context) error { return r.pool.Work(ctx, r.mirror.Route) })
		}
		start(func(ctx context.Context) error { return r.pool.Drain(ctx, r.backlog, r.copyChanged) })
		start(func(ctx context.Context) error { return r.watch(ctx, r.checkSource) })
		start(func(ctx context.Context) error { return r.watch(ctx, r.checkTarget) })
		start(r.reconcile)
		defer poll.Every(100*time.Millisecond, func() { r.observer.Status(r.status()) })()
		err = r.direct(interrupt)
	}
	r.cancel(nil)
	running.Wait()
	return err
}

func (r *round) handlerFor(server int) feed.Handler {
	patterns, from := r.Copy.Options.Patterns, r.mirror.From.Servers[server]
	proxied := r.Copy.Source.Home != nil
	return feed.Handler{
		Changed: func(key []byte) {
			if !patterns.IsZero() && !patterns.Choose(string(key)) {
				return
			}
			if proxied && r.mirror.From.Owner(string(key)) != server {
				r.strays.add(server, string(key))
				return
			}
			r.add(key)
			r.names.Add(1)
			r.changes.Add(1)
		},
		Flushed: func() {
			if from.Info["master_host"] != "" { // a replica loads a full sync without naming any key
				r.cancel(layout.ChangedError(fmt.Sprintf("%s has been flushed, or is syncing from its master", from.Address())))
				return
			}
			r.rescan(prune, "a database of the source was flushed")
		},
	}
}

func (r *round) add(key []byte) {
	if !r.backlog.Add(key) {
		r.rescan(prune|copyAll, "the source changes faster than rcm can copy, and the backlog is full")
	}
}

func (r *round) status() Status {
	// Besides its copies, a cutover takes about as long as this many of the monitor's readings.
	const readings = 4
	stats := r.backlog.Stats()
	status := Status{
		Scanned: r.scanned.Load(), Backlog: stats.Keys, Age: stats.Age,
		Pause: stats.SmallAge + stats.BigCost + r.streams.expectedCost() + readings*time.Duration(r.monitor.took.Load()),
	}
	// A source that does not answer may have changes that rcm has not heard of.
	if silence := time.Since(*r.monitor.lastRead.Load()); silence > 4*monitorInterval {
		status.Age, status.Pause = max(status.Age, silence), max(status.Pause, silence)
	}
	if !r.scans.idle() {
		status.Phase = Copying
	} else if r.comparing.Load() {
		status.Phase = Comparing
	}
	return status
}

// direct takes a round to its end: a cutover, for which it returns nil, a stop or a failure.
func (r *round) direct(interrupt context.Context) error {
	ctx, cancel := context.WithCancelCause(r.ctx)
	defer cancel(nil)
	defer context.AfterFunc(interrupt, func() { cancel(context.Cause(interrupt)) })()

	err := r.catchUpAndFollow(ctx)
	switch {
	case err == nil, isFinal(err):
		return err
	case r.ctx.Err() != nil:
		return context.Cause(r.ctx)
	case interrupt.Err() != nil:
		err = context.Cause(interrupt)
	case !r.declined:
		return err
	}
	r.question.withdraw()
	r.report.Unequal = ""
	if stopErr := r.stop(r.ctx); stopErr != nil {
		r.report.Unequal = stopErr.Error()
	}
	return finalError{err}
}

// catchUpAndFollow goes on until the cutover, or else until ctx ends.
func (r *round) catchUpAndFollow(ctx context.Context) error {
	if err := r.drain(ctx, smallKeys); err != nil {
		return err
	}
	if r.caughtUp = true; r.Cutover || r.Copy.Options.Verify {
		if err := r.verify(ctx); err != nil {
			return err
		}
	}
	if err := r.admitGaps(); err != nil && !r.Cutover {
		r.observer.alert(err.Error())
	}
	r.observer.note("Caught up; following writes.")
	if r.Cutover {
		return r.cutOver(ctx)
	}
	<-ctx.Done()
	return context.Cause(ctx)
}

var (
	errWritten  = errors.New("the source is still being written to")
	errScanning = errors.New("a scan of all keys had not finished")
)

// stop drains the backlog, and returns why the two sides are not known to be equal.
func (r *round) stop(ctx context.Context) error {
	if !r.scans.idle() {
		return errScanning
	}
	replicas, before, err := r.settleUnpaused(ctx)
	if err != nil {
		return err
	}
	if err := r.requireQuiet(ctx, before); err != nil {
		return err
	}
	// Nothing is repaired, since the clients may have moved to the cluster by now.
	found := &differences{}
	r.differing.Store(found)
	if err := r.verify(ctx); err != nil {
		return err
	}
	if err := cmp.Or(r.requireQuiet(ctx, before), found.err()); err != nil {
		return err
	}
	if err := r.confirmTarget(ctx, replicas); err != nil {
		return err
	}
	return r.requireQuiet(ctx, before)
}

// settleUnpaused is settle for a source that is not paused. It first looks up the target's replicas.
func (r *round) settleUnpaused(ctx context.Context) (replicas target.Replicas, before activity, err error) {
	if replicas, err = r.mirror.Target.Replicas(ctx); err == nil {
		before, err = r.settle(ctx)
	}
	return replicas, before, err
}

// settle takes a reading of the source, and copies every change up to that reading.
func (r *round) settle(ctx context.Context) (activity, error) {
	r.backlog.Rush(true)
	defer r.backlog.Rush(false)
	before, err := r.check(ctx, true)
	if err != nil {
		return before, err
	}
	return before, r.drain(ctx, allKeys)
}

// confirmTarget fails unless the target's masters and replicas have all that was copied.
func (r *round) confirmTarget(ctx context.Context, replicas target.Replicas) error {
	evicted := list.DoAtOnce(r.mirror.Route.Sources, func(s *copier.Source) error { return s.ConfirmNoEviction(ctx) })
	if err := cmp.Or(r.admitGaps(), evicted); err != nil {
		return err
	}
	if err := replicas.CatchUp(ctx); err != nil {
		return err
	}
	if err := r.checkTarget(ctx); err != nil || r.scans.idle() {
		return err
	}
	return errScanning
}

// requireQuiet fails if the source has taken a write or changed its servers since a reading.
func (r *round) requireQuiet(ctx context.Context, before activity) error {
	now, _, err := r.read(ctx)
	if err == nil && now.wroteSince(before) {
		return errWritten
	}
	return err
}
