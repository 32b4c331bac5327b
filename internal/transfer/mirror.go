package transfer

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Mirror makes named keys on the target what they are on the source, which may be to delete
// them. It is of use until either side's layout changes, and is safe for concurrent use.
type Mirror struct {
	From, To *layout.Layout

	*job
	databases []Database  // those that are copied, with or without keys
	rooms     []*headroom // of the servers of From
	// permanent are those in which no key had a TTL when the last scan began.
	permanent sync.Map
	// sawTTL overrides that, or a scan could come after the copy of a new TTL and remove it.
	sawTTL atomic.Bool
}

// Mirror looks up the present servers of both sides.
func (p *Plan) Mirror(ctx context.Context, tally *Tally) (*Mirror, error) {
	from, err := p.Source.Layout(ctx)
	if err != nil {
		return nil, err
	}
	client := p.target.client
	snapshot, err := client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	plan := *p
	plan.Options.Existing = Replace
	if plan.target, err = newTarget(ctx, client, snapshot, p.Options.Timeout); err != nil {
		return nil, err
	}
	m := &Mirror{From: from, job: plan.newJob(ctx, tally)}
	if m.To, err = layout.OfCluster(ctx, client, snapshot); err != nil {
		return nil, err
	}
	m.rooms = cluster.AskAll(from.Servers, func(s layout.Server) *headroom { return p.newHeadroom(ctx, s.Conn, s.Info) })
	// DUMP and RESTORE block a server, which must not be taken for dead meanwhile.
	const perByte, margin = 25 * time.Nanosecond, 4
	m.maxDump = min(m.maxDump, int64(min(m.To.FailoverAfter, cmp.Or(from.FailoverAfter, m.To.FailoverAfter))/margin/perByte))
	return m, m.chooseDatabases(ctx)
}

// chooseDatabases includes those with keys only on the target, since the source may have emptied them.
func (m *Mirror) chooseDatabases(ctx context.Context) error {
	keys := map[int]int64{*cmp.Or(m.picked(), new(0)): 0}
	found, err := each.Map(m.From.Servers, func(s layout.Server) (map[int]int64, error) { return m.findDatabases(ctx, s.Conn, s.Info) })
	if err != nil {
		return err
	}
	for _, counts := range found {
		maps.Copy(keys, counts)
	}
	for _, master := range m.To.Servers {
		for _, db := range master.Info.Databases() {
			if exists, err := selects(ctx, m.From.Servers[0].Conn, db); err != nil {
				return err
			} else if exists {
				keys[db] += 0
			}
		}
	}
	databases, err := m.mapDatabases(ctx, keys)
	m.databases = slices.DeleteFunc(databases, func(db Database) bool { return !db.Copied })
	return err
}

// Covers reports whether the mirror copies a database of the source, and else whether a new
// mirror would.
func (m *Mirror) Covers(ctx context.Context, db int) (covers, could bool, err error) {
	if slices.ContainsFunc(m.databases, func(d Database) bool { return d.From == db }) {
		return true, true, nil
	}
	mapped, err := m.mapDatabases(ctx, map[int]int64{db: 0})
	return false, err == nil && mapped[0].Copied, err
}

// Workers returns how many copiers should work at once.
func (m *Mirror) Workers() int {
	workers := max(2, min(maxWorkers, maxConnections/(len(m.From.Servers)+len(m.To.Servers))))
	for _, room := range m.rooms {
		workers = min(workers, room.workers())
	}
	return workers
}

// ConfirmNoEviction fails if the source has evicted keys since the mirror was made.
func (m *Mirror) ConfirmNoEviction(ctx context.Context) error {
	return each.Do(m.rooms, func(room *headroom) error { return room.confirm(ctx) })
}

// scanAll gives take the pages of every database on every server. It calls take concurrently.
func (m *Mirror) scanAll(ctx context.Context, servers []layout.Server, number func(Database) int, take func(ctx context.Context, server int, db Database, keys []string) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(maxWorkers / 2)
	for i, server := range servers {
		for _, db := range m.databases {
			group.Go(func() error {
				return m.scanServer(ctx, server.Database(number(db)), func(keys []string) error { return take(ctx, i, db, keys) })
			})
		}
	}
	return group.Wait()
}

// A Scan gives take the names of keys, a page at a time and concurrently.
type Scan func(ctx context.Context, take func(ctx context.Context, keys []string) error) error

// ScanSource is the [Scan] of the source.
func (m *Mirror) ScanSource(ctx context.Context, take func(context.Context, []string) error) error {
	if err := m.findPermanent(ctx); err != nil {
		return err
	}
	counting := m.HasStrays() && m.tally.countsStrays()
	return m.scanAll(ctx, m.From.Servers, func(db Database) int { return db.From }, func(ctx context.Context, server int, db Database, keys []string) error {
		keys, strays := split(keys, func(key string) bool { return !m.IsStray(server, key) })
		if from := m.From.Servers[server]; counting {
			if err := m.countStrays(ctx, from.Conn, from.Address().String(), db, strays); err != nil {
				return err
			}
		}
		return take(ctx, keys)
	})
}

func (m *Mirror) findPermanent(ctx context.Context) error {
	infos, err := each.Map(m.From.Servers, func(s layout.Server) (cluster.Info, error) { return layout.Describe(ctx, s.Conn, "keyspace") })
	for server, info := range infos {
		for _, db := range m.databases {
			m.permanent.Store(sourceDatabase{server, db.From}, info.KeysIn(db.From) > 0 && info.Part(fmt.Sprint("db", db.From), "expires") == "0")
		}
	}
	return err
}

// ScanTarget is the [Scan] of the target, less the drafts of any run.
func (m *Mirror) ScanTarget(ctx context.Context, take func(context.Context, []string) error) error {
	return m.scanAll(ctx, m.To.Servers, func(db Database) int { return db.To }, func(ctx context.Context, _ int, _ Database, keys []string) error {
		return take(ctx, slices.DeleteFunc(keys, isDraft))
	})
}

// ScanSurplus is the [Scan] of the target's keys that the source is not seen to have.
func (m *Mirror) ScanSurplus(ctx context.Context, take func(context.Context, []string) error) error {
	return m.scanSurplus(ctx, func([]string) error { return nil }, take)
}

// ScanToDelete is [Mirror.ScanSurplus], and fails at a key that another client has written.
func (m *Mirror) ScanToDelete(ctx context.Context, take func(context.Context, []string) error) error {
	return m.scanSurplus(ctx, m.requireCopied, take)
}

func (m *Mirror) scanSurplus(ctx context.Context, admit func(keys []string) error, take func(context.Context, []string) error) error {
	return m.scanAll(ctx, m.To.Servers, func(db Database) int { return db.To }, func(ctx context.Context, _ int, db Database, keys []string) error {
		if err := admit(keys); err != nil {
			return err
		}
		byOwner := map[int][]string{}
		for _, key := range keys {
			if !strings.Contains(key, m.draftPrefix) {
				byOwner[m.From.Owner(key)] = append(byOwner[m.From.Owner(key)], key)
			}
		}
		var surplus []string
		for owner, keys := range byOwner {
			held, err := m.holds(ctx, m.From.Servers[owner].Conn, db.From, keys)
			if err != nil && !cluster.Refused(err) { // the copy will meet a refusal again, and follow a redirect
				return err
			}
			surplus = append(surplus, slices.DeleteFunc(keys, func(key string) bool { return held[key] })...)
		}
		return take(ctx, surplus)
	})
}
