package transfer

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Mirror is both sides of a plan that follows writes: their servers, their scans, and the route for
// copiers. It is valid until either side's layout changes, and is safe for concurrent use.
type Mirror struct {
	From, To *layout.Layout
	Route    *copier.Route // has the databases that are copied, with or without keys

	*job
}

// Mirror looks up the present servers of both sides.
func (p *Plan) Mirror(ctx context.Context, tally *Tally) (m *Mirror, err error) {
	m = &Mirror{}
	plan := *p
	if m.From, err = p.Source.Layout(ctx); err != nil {
		return nil, err
	}
	client := p.Target.Client
	snapshot, err := client.Observe(ctx)
	if err != nil {
		return nil, err
	}
	if plan.Target, err = target.Open(ctx, client, snapshot, p.Options.Timeout); err != nil {
		return nil, err
	}
	if m.To, err = layout.OfCluster(ctx, client, snapshot); err != nil {
		return nil, err
	}
	// DUMP and RESTORE block a server, which must not be taken for dead meanwhile.
	const perByte, margin = 25 * time.Nanosecond, 4
	maxDump := int64(min(m.To.FailoverAfter, cmp.Or(m.From.FailoverAfter, m.To.FailoverAfter)) / margin / perByte)
	plan.Options.Existing = Replace
	m.job = plan.newJob(ctx, tally, maxDump)

	sources := cluster.AskAll(m.From.Servers, func(server layout.Server) *copier.Source {
		s := p.newSource(ctx, server.Conn, server.Info)
		s.Clustered = p.Source.Kind == source.Cluster
		s.Recheck = func(ctx context.Context) error { return server.Recheck(ctx, p.Options.Timeout) }
		return s
	})
	databases, err := m.chooseDatabases(ctx)
	m.Route = &copier.Route{Job: m.copying, Sources: sources, Layout: m.From, Databases: copied(databases), Report: tally.addMirrored}
	return m, err
}

// chooseDatabases includes those with keys only on the target, since the source may have emptied them.
func (m *Mirror) chooseDatabases(ctx context.Context) ([]Database, error) {
	keys := map[int]int64{*cmp.Or(m.picked(), new(0)): 0}
	found, err := list.MapAtOnce(m.From.Servers, func(s layout.Server) (map[int]int64, error) {
		return source.Databases(ctx, s.Conn, s.Info, m.picked(), m.Options.Timeout)
	})
	if err != nil {
		return nil, err
	}
	for _, counts := range found {
		maps.Copy(keys, counts)
	}
	for _, db := range list.FlatMap(m.To.Servers, func(master layout.Server) []int { return master.Info.Databases() }) {
		if exists, err := source.Selects(ctx, m.From.Servers[0].Conn, db); err != nil {
			return nil, err
		} else if exists {
			keys[db] += 0 // list it, and keep any count
		}
	}
	return m.mapDatabases(ctx, keys)
}

// Covers reports whether the mirror copies a database of the source, and else whether a new one would.
func (m *Mirror) Covers(ctx context.Context, db int) (covers, could bool, err error) {
	if slices.ContainsFunc(m.Route.Databases, func(d copier.Database) bool { return d.From == db }) {
		return true, true, nil
	}
	mapped, err := m.mapDatabases(ctx, map[int]int64{db: 0})
	return false, err == nil && mapped[0].Copied, err
}

// Workers returns how many copiers should work at once.
func (m *Mirror) Workers() int {
	workers := max(2, min(copier.MaxWorkers, maxConnections/(len(m.From.Servers)+len(m.To.Servers))))
	return min(workers, slices.Min(list.Map(m.Route.Sources, (*copier.Source).Workers)))
}

// A Scan gives take the names of keys, a page at a time and concurrently.
type Scan func(ctx context.Context, take Take) error

// A Take gets a page of names, which it may keep and change.
type Take func(ctx context.Context, keys []string) error

func (m *Mirror) eachDatabase(ctx context.Context, servers []layout.Server, scan func(context.Context, layout.Server, copier.Database) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(copier.MaxWorkers / 2)
	for _, server := range servers {
		for _, db := range m.Route.Databases {
			group.Go(func() error { return scan(ctx, server, db) })
		}
	}
	return group.Wait()
}

// ScanSource is the [Scan] of the source, less its strays.
func (m *Mirror) ScanSource(ctx context.Context, take Take) error {
	if err := list.DoAtOnce(m.Route.Sources, func(s *copier.Source) error { return s.ReadKeyspace(ctx) }); err != nil {
		return err
	}
	counting := !m.tally.straysCounted.Swap(true)
	return m.eachDatabase(ctx, m.From.Servers, func(ctx context.Context, server layout.Server, db copier.Database) error {
		return m.scanServed(ctx, m.Source.PartOf(server.Conn), server.Conn, db, counting, take)
	})
}

// ScanTarget is the [Scan] of the target, less the drafts of any run.
func (m *Mirror) ScanTarget(ctx context.Context, take Take) error {
	return m.eachDatabase(ctx, m.To.Servers, func(ctx context.Context, server layout.Server, db copier.Database) error {
		return m.scan(ctx, server.Database(db.To), func(keys []string) error { return take(ctx, slices.DeleteFunc(keys, copier.IsDraft)) })
	})
}

// ScanSurplus returns the [Scan] of the target's keys that the source is not seen to have. It first
// shows each whole page of the target's keys to admit, which may end the scan.
func (m *Mirror) ScanSurplus(admit func(keys []string) error) Scan {
	home := func(key string) cluster.Conn { return m.From.Servers[m.From.Owner(key)].Conn }
	return func(ctx context.Context, take Take) error {
		return m.eachDatabase(ctx, m.To.Servers, func(ctx context.Context, server layout.Server, db copier.Database) error {
			return m.scan(ctx, server.Database(db.To), func(keys []string) error {
				if err := admit(keys); err != nil {
					return err
				}
				surplus, err := m.missingAtHome(ctx, home, db, slices.DeleteFunc(keys, m.copying.OwnsDraft))
				if err != nil && !cluster.Refused(err) { // the copier meets a refusal again, and follows a redirect
					return err
				}
				return take(ctx, surplus)
			})
		})
	}
}

// BothSides are the scans that together yield every key of either side.
func (m *Mirror) BothSides() []Scan {
	return []Scan{m.ScanSource, m.ScanSurplus(func([]string) error { return nil })}
}

// FirstDifference compares the keys of a scan until it finds a difference that counts. It repairs nothing.
func (m *Mirror) FirstDifference(ctx context.Context, scan Scan, counts func(copier.Item) bool) (found *copier.Item, err error) {
	c := copier.New(ctx, m.Route)
	defer c.Close()
	var mu sync.Mutex
	errFound := errors.New("found")
	err = scan(ctx, func(_ context.Context, keys []string) error {
		mu.Lock()
		defer mu.Unlock()
		differing, err := c.Compare(ctx, keys)
		if i := slices.IndexFunc(differing, counts); i >= 0 {
			found = &differing[i]
			return errFound
		}
		return err
	})
	if found != nil {
		err = nil
	}
	return found, err
}

// OwnData is the risk of making a cluster equal to the source when it has data of its own, given what was found.
func OwnData(found string) risk.Risk {
	return risk.Risk{
		Code: targetHasData, Flag: risk.Overwrite, Remedy: "make sure that this is the right source and that no client uses the cluster yet",
		Message: found + "; to follow the source, rcm overwrites what differs and deletes what the source lacks",
	}
}
