package follow

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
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

	names, retries atomic.Int64 // see activity
	scanned        atomic.Int64
	comparing      atomic.Bool
	// differing is set while a comparison repairs nothing. It gets the differences.
	differing atomic.Pointer[differences]
	// pauses counts the starts and the ends of this round's own pauses.
	pauses           atomic.Int64
	caughtUp         bool
	leftOutWhenAsked int
}

func isPausing(pauses int64) bool { return pauses%2 == 1 }

// newRound subscribes to every server of the source. The round outlives ctx, so that it can
// drain after an interrupt.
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

// requireHistory fails if the source has lost data other than by a client's commands. Following
// it would delete or overwrite what may be the only copy.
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
		start(r.showStatus)
		err = r.direct(interrupt)
	}
	r.cancel(nil)
	running.Wait()
	return err
}

func (r *round) handlerFor(server int) feed.Handler {
	match, from := r.Copy.Options.Match, r.mirror.From.Servers[server]
	proxied := r.Copy.Source.Home != nil
	return feed.Handler{
		Changed: func(key []byte) {
			if match != "" && !keyname.Match(match, key) {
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

func (r *round) showStatus(ctx context.Context) error {
	for tick := time.Tick(100 * time.Millisecond); ; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-tick:
			r.observer.Status(r.status())
		}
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
