package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const monitorInterval = 500 * time.Millisecond

type monitor struct {
	mu       sync.Mutex
	handled  *compat.Unreported // the commands without a report that have been acted on
	target   string             // the target's counts of flushes, swaps and evicted keys
	took     atomic.Int64       // the last reading's duration
	lastRead atomic.Pointer[time.Time]
}

// activity is a reading of the source. Two of them tell whether it was written to in between.
type activity struct {
	names      int64 // that the feeds have reported
	retries    int64 // of keys that changed during their copy, and that no feed reported
	unreported compat.Unreported
	saves      []string // each server's last save and changes since, or "" if it does not tell
}

// wroteSince reports whether a client has written since an earlier reading. A feed also reports a
// key that expires, so its report counts only if the server's count of changes has moved, or is hidden.
func (a activity) wroteSince(before activity) bool {
	reported := a.names != before.names || a.unreported != before.unreported
	counted := !slices.Equal(a.saves, before.saves) || slices.Contains(a.saves, "")
	return reported && counted || a.retries != before.retries || !a.unreported.Counted && !slices.Equal(a.saves, before.saves)
}

// read fails if the source's servers have changed. Afterwards the backlog has every key that changed before it.
func (r *round) read(ctx context.Context) (a activity, infos []cluster.Info, err error) {
	start := time.Now()
	if infos, err = r.mirror.From.Check(ctx); err != nil {
		return a, nil, err
	}
	if err := list.DoAtOnce(r.feeds, func(f *feed.Feed) error { return f.Sync(ctx) }); err != nil {
		return a, nil, err
	}
	r.monitor.took.Store(int64(time.Since(start)))
	r.monitor.lastRead.Store(&start)
	a = activity{names: r.names.Load(), retries: r.retries.Load(), unreported: compat.CountUnreported(infos), saves: make([]string, len(infos))}
	for i, info := range infos {
		if changes := info["rdb_changes_since_last_save"]; changes != "" {
			a.saves[i] = info["rdb_last_save_time"] + "+" + changes
		}
	}
	return a, infos, nil
}

// check reads the source, and acts on changes that no feed reports. Unless final, it may put off the streams.
func (r *round) check(ctx context.Context, final bool) (activity, error) {
	a, infos, err := r.read(ctx)
	if err != nil {
		return a, err
	}
	if err := errors.Join(r.checkOpen(ctx, infos), r.checkDatabases(ctx, infos), r.checkNotifications(ctx), r.checkStrays(ctx)); err != nil {
		return a, err
	}
	if functionsChanged := r.handle(a.unreported, final); functionsChanged || final {
		err = r.mirror.CopyLibraries(ctx)
	}
	return a, err
}

func (r *round) handle(now compat.Unreported, final bool) (functionsChanged bool) {
	r.monitor.mu.Lock()
	defer r.monitor.mu.Unlock()
	last := r.monitor.handled
	if r.monitor.handled = &now; last == nil {
		return false
	}
	if now.Swaps != last.Swaps {
		r.rescan(prune|copyAll, "databases of the source were swapped")
	}
	if now.Flushes != last.Flushes && slices.ContainsFunc(r.feeds, usesNotifications) {
		r.rescan(prune, "a database of the source was flushed")
	}
	if now.Groups != last.Groups || !now.Counted {
		if final || r.streams.due() {
			r.refreshStreams()
		} else {
			now.Groups = last.Groups
		}
	}
	return now.Functions != last.Functions
}

// groupsChanged reports whether a stream may differ for a change that is still to be copied.
func (r *round) groupsChanged(a activity) bool {
	r.monitor.mu.Lock()
	defer r.monitor.mu.Unlock()
	return !a.unreported.Counted || a.unreported.Groups != r.monitor.handled.Groups
}

func usesNotifications(f *feed.Feed) bool { return f.Method == feed.Notifications }

// checkOpen ends the run if another import has cut over, since the cluster may then be the newer side.
func (r *round) checkOpen(ctx context.Context, infos []cluster.Info) error {
	pauses := r.pauses.Load()
	for i, server := range r.mirror.From.Servers {
		if !isPausing(pauses) && fence.IsClosed(ctx, server.Conn, infos[i]) && r.pauses.Load() == pauses {
			return finalError{fmt.Errorf("another import has closed %s to cut over, so this one has stopped", server.Address())}
		}
	}
	return nil
}

// checkTarget fails if the target's masters have changed, and asks for a scan if they have lost keys.
func (r *round) checkTarget(ctx context.Context) error {
	infos, err := r.mirror.To.Check(ctx)
	if err != nil {
		return err
	}
	evicted := list.Sum(infos, func(info cluster.Info) int64 { return info.Int("evicted_keys") })
	calls := compat.CountUnreported(infos)
	now := fmt.Sprint(calls.Flushes, calls.Swaps, evicted)
	r.monitor.mu.Lock()
	defer r.monitor.mu.Unlock()
	if last := cmp.Or(r.monitor.target, now); last != now {
		r.rescan(prune|copyAll, "the cluster was flushed, or has evicted keys")
	}
	r.monitor.target = now
	return nil
}

func (r *round) checkDatabases(ctx context.Context, infos []cluster.Info) error {
	return list.Try(infos, func(info cluster.Info) error {
		return list.Try(info.Databases(), func(db int) error { return r.checkDatabase(ctx, db, info.KeysIn(db)) })
	})
}

// checkDatabase is for a database of the source that holds keys.
func (r *round) checkDatabase(ctx context.Context, db int, keys int64) error {
	if _, known := r.leftOut.Load(db); known {
		return nil
	}
	switch covers, could, err := r.mirror.Covers(ctx, db); {
	case err != nil || covers:
		return err
	case could:
		return layout.ChangedError(fmt.Sprintf("database %d of the source now holds keys", db))
	}
	if err := r.Copy.Consent.Require(r.Copy.LeavingOut(transfer.Database{From: db, Keys: keys})...); err != nil {
		return err
	}
	r.leftOut.Store(db, true)
	r.observer.warn(fmt.Sprintf("database %d of the source now holds keys, and is left out", db))
	return nil
}

// checkNotifications fails if they have been turned off, which a subscriber is not told.
func (r *round) checkNotifications(ctx context.Context) error {
	for i, server := range r.mirror.From.Servers {
		if !usesNotifications(r.feeds[i]) {
			continue
		}
		settings, err := server.Config(ctx, feed.Setting)
		if err != nil {
			return err
		}
		if !feed.Suffices(settings[feed.Setting]) {
			return layout.ChangedError(fmt.Sprintf("keyspace notifications were turned off on %s", server.Address()))
		}
	}
	return nil
}

func (r *round) checkSource(ctx context.Context) error {
	_, err := r.check(ctx, false)
	return err
}

func (r *round) watch(ctx context.Context, check func(context.Context) error) (err error) {
	for err == nil {
		if err = poll.Sleep(ctx, monitorInterval); err == nil {
			err = r.whileSlow(ctx, check)
		}
	}
	return err
}

// whileSlow repeats a check while a server is slow or busy, since waiting loses no change.
func (r *round) whileSlow(ctx context.Context, check func(context.Context) error) error {
	return poll.Schedule{Interval: 100 * time.Millisecond, Timeout: r.timeout()}.Retry(ctx, func(time.Duration) (bool, error) {
		err := check(ctx)
		return !layout.IsChanged(err) && (errors.Is(err, cluster.ErrNoReply) || compat.Is(err, compat.Busy)), err
	})
}

// strays are the changed keys of a server that a proxy would look for on another.
type strays struct {
	mu       sync.Mutex
	changed  map[int][]string // by server
	counting sync.Mutex       // is held while the names are looked up, so that a final check waits for that
}

func (s *strays) add(server int, key string) {
	const most = 10_000 // until the next check; a client that writes strays goes on doing so
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.changed[server]) < most {
		s.changed[server] = append(s.changed[server], key)
	}
}

// checkStrays counts the strays that were written, as opposed to those that have expired.
func (r *round) checkStrays(ctx context.Context) error {
	s := &r.strays
	s.counting.Lock()
	defer s.counting.Unlock()
	s.mu.Lock()
	changed := s.changed
	s.changed = map[int][]string{}
	s.mu.Unlock()
	for server, keys := range changed {
		if err := r.mirror.CountChangedStrays(ctx, server, keys); err != nil {
			return err
		}
	}
	return nil
}
