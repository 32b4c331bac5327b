package diff

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/inspect/keyscan"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A key that differs on a live side is read again after each of these times, so that a write that
// is on its way from one side to the other does not count.
var rereadAfter = []time.Duration{100 * time.Millisecond, 500 * time.Millisecond}

// These keep the process within 50 MB.
const (
	maxWorkers      = 4
	maxPendingBytes = 2 << 20 // of names that have been scanned and are not yet decided
)

// pair compares the keys that both a piece of A and a piece of B cover.
type pair struct {
	*Diff
	ends    [2]*end
	workers int
}

// A database's numbers on A and on B. It is absent on a side that cannot have it.
type database [2]int

const absent = -1

func (p *pair) run(ctx context.Context) error {
	p.workers = maxWorkers
	if err := list.Try([]int{0, 1}, func(side int) error { return p.inspect(ctx, side) }); err != nil {
		return err
	}
	databases, err := p.databases(ctx)
	if err != nil {
		return err
	}
	if err := list.Try(databases, func(db database) error { return p.compareDatabase(ctx, db) }); err != nil {
		return err
	}
	return list.Try(p.ends[:], func(e *end) error {
		if _, err := e.Check(ctx); err != nil {
			return err
		}
		return list.DoAtOnce(e.sources, func(s *copier.Source) error { return s.ConfirmNoEviction(ctx) })
	})
}

// inspect refuses a side that hides data, or that would evict keys if it were read.
func (p *pair) inspect(ctx context.Context, side int) error {
	e, picked := p.ends[side], p.Picked()
	var risks []risk.Risk
	e.timeout = p.Timeout
	for _, server := range e.Servers {
		from := copier.NewSource(ctx, server.Conn, server.Info, p.Timeout, p.Consent)
		from.Clustered = e.Kind == source.Cluster
		e.sources, e.masters, p.workers = append(e.sources, from), append(e.masters, &target.Master{Conn: from.Conn}), min(p.workers, from.Workers())
		libraries, hidden, err := source.Libraries(ctx, server.Conn)
		if err != nil {
			return err
		}
		p.noteLibraries(side, libraries)
		if risks = slices.Concat(risks, hidden, from.Risks(ctx)); e.Kind == source.Twemproxy {
			e.databases = []int{0}
		} else if picked == nil {
			keys, err := source.Databases(ctx, server.Conn, server.Info, nil, p.Timeout)
			if err != nil {
				return err
			}
			e.databases, risks = slices.AppendSeq(e.databases, maps.Keys(keys)), append(risks, source.HiddenDatabases(ctx, server.Conn, server.Info)...)
		}
	}
	return p.Consent.Require(risks...)
}

func (p *pair) databases(ctx context.Context) (databases []database, err error) {
	numbers, picked := slices.Concat(p.ends[0].databases, p.ends[1].databases), p.Picked()
	if picked != nil {
		numbers = []int{*picked}
	}
	slices.Sort(numbers)
	for _, number := range slices.Compact(numbers) {
		var db database
		for side, e := range p.ends {
			if db[side], err = e.numberOf(ctx, number, picked != nil); err != nil {
				return nil, err
			}
		}
		switch side := slices.Index(db[:], absent); {
		case side < 0 || picked == nil:
		case db[1-side] == absent:
			return nil, fmt.Errorf("neither side has a database %d", number)
		default:
			db[side] = *cmp.Or(p.ends[side].Source.Database, new(0))
		}
		databases = append(databases, db)
	}
	return databases, nil
}

func (p *pair) compareDatabase(ctx context.Context, db database) error {
	if side := slices.Index(db[:], absent); side >= 0 {
		db[side] = db[1-side]
		return p.scan(ctx, 1-side, db, func(keys []string) error {
			return p.report(list.Map(keys, func(key string) Difference { return Difference{[]Kind{OnlyInB, OnlyInA}[side], key, db[0]} }))
		})
	}
	a, b := p.ends[0], p.ends[1]
	job := copier.NewJob(b, target.Limits{Version: b.oldestVersion(), MaxArgument: math.MaxInt64},
		copier.Options{Mirror: true, Replace: true, ReadOnly: true, MaxDump: math.MaxInt64, Rate: p.Rate, Timeout: p.Timeout})
	defer job.Close()
	var equal atomic.Int64
	route := &copier.Route{Job: job, Sources: a.sources, Peers: b.sources, Layout: a.Layout, Databases: []copier.Database{{From: db[0], To: db[1]}}, Report: func(batch []copier.Item, _ bool) {
		equal.Add(int64(list.Sum(batch, func(it copier.Item) int { return list.OneIf(it.Verified) })))
	}}
	route.NoTTLs = a.hasNoTTLs(db[0]) && b.hasNoTTLs(db[1])
	earlier := p.result.Keys[0]
	if err := p.compareAll(ctx, route, func(ctx context.Context, submit takeKeys) error { return p.scan(ctx, 0, db, submit) }); err != nil {
		return err
	}
	// A scan yields every key, so one that has yielded as many names as A has keys has repeated none. B can then have no other.
	if keys := p.result.Keys[0] - earlier; keys == equal.Load() && a.hasKept(ctx, db[0], keys) && b.hasKept(ctx, db[1], keys) {
		p.result.Keys[1] += keys
		p.Progress(p.done.Add(keys), p.all)
		return nil
	}
	return p.compareAll(ctx, route, func(ctx context.Context, submit takeKeys) error {
		return p.scan(ctx, 1, db, func(keys []string) error {
			keys, err := a.lacking(ctx, db[0], keys)
			return cmp.Or(err, submit(keys))
		})
	})
}

type takeKeys = func(keys []string) error

// compareAll decides on the keys that feed submits, several pages at a time.
func (p *pair) compareAll(ctx context.Context, route *copier.Route, feed func(context.Context, takeKeys) error) error {
	group, ctx := errgroup.WithContext(ctx)
	copiers, pending := make(chan *copier.Copier, p.workers), semaphore.NewWeighted(maxPendingBytes)
	for range p.workers {
		c := copier.New(ctx, route)
		defer c.Close()
		copiers <- c
	}
	submit := func(keys []string) error {
		const perKey = 32
		bytes := min(list.Sum(keys, func(key string) int64 { return int64(len(key)) + perKey }), maxPendingBytes)
		if len(keys) == 0 || pending.Acquire(ctx, bytes) != nil {
			return context.Cause(ctx)
		}
		group.Go(func() error {
			defer pending.Release(bytes)
			return p.decide(ctx, copiers, keys)
		})
		return nil
	}
	group.Go(func() error { return feed(ctx, submit) })
	return group.Wait()
}

// decide compares keys, and reports those that differ each time.
func (p *pair) decide(ctx context.Context, copiers chan *copier.Copier, keys []string) error {
	for read := 0; ; read++ {
		c := <-copiers
		items, err := c.Compare(ctx, keys)
		differences := list.Map(items, differenceOf)
		if copiers <- c; err != nil || len(differences) == 0 {
			return err
		}
		if read == len(rereadAfter) || !p.A.isLive() && !p.B.isLive() {
			return p.report(differences)
		}
		keys = list.Map(differences, func(d Difference) string { return d.Name })
		if err := poll.Sleep(ctx, rereadAfter[read]); err != nil {
			return err
		}
	}
}

var kinds = map[error]Kind{copier.ErrMissing: OnlyInA, copier.ErrSurplus: OnlyInB, copier.ErrOtherType: Type, copier.ErrOtherValue: Value, copier.ErrOtherExpiry: Expiry}

func differenceOf(it copier.Item) Difference {
	return Difference{cmp.Or(kinds[it.Problem], Uncompared), it.Key, it.Database}
}

// scan gives take the keys of one side that both pieces cover, and counts them.
func (p *pair) scan(ctx context.Context, side int, db database, take takeKeys) error {
	e, a, b := p.ends[side], p.ends[0].piece, p.ends[1].piece
	var taken, uncovered int64
	defer func() { p.result.Keys[side] += taken }()
	takeCovered := func(keys []string) error {
		all := int64(len(keys))
		keys = slices.DeleteFunc(keys, func(key string) bool { return !a.Covers(db[0], key) || !b.Covers(db[1], key) })
		taken, uncovered = taken+int64(len(keys)), uncovered+all-int64(len(keys))
		p.Progress(p.done.Add(int64(len(keys))), p.all)
		return take(keys)
	}
	if e.Kind != source.Cluster {
		return list.Try(e.Servers, func(server layout.Server) error {
			return wire.Scan(ctx, server.Database(db[side]), p.Patterns, p.Timeout, func(keys []string) error {
				return takeCovered(slices.DeleteFunc(keys, func(key string) bool { return e.Owner(key).Address() != server.Address() })) // a proxy's strays
			})
		})
	}
	snapshot, err := e.Client.Observe(ctx)
	if err != nil {
		return err
	}
	scan := &keyscan.Scan{
		Client: e.Client, Snapshot: snapshot, Options: keyscan.Options{Timeout: p.Timeout, Unpaced: true}, Warn: p.Warn, Note: p.Note,
		Filter: keyscan.Filter{Patterns: p.Patterns, Database: &db[side], Without: cluster.AllSlots().Minus(a.Slots.Intersect(b.Slots))},
	}
	gaps, err := scan.List(ctx, func(keys []keyscan.Key) error {
		return takeCovered(list.Map(keys, func(key keyscan.Key) string { return key.Name }))
	})
	taken = scan.Found() - uncovered // without the repeats of a second pass
	return cmp.Or(err, gaps.Err("keys of the cluster at "+e.Name+" may have been missed"))
}
