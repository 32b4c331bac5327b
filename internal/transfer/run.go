package transfer

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// maxConnections limits the copiers, each of which has a connection to every server.
const maxConnections = 512

type job struct {
	*Plan
	copying    *copier.Job
	tally      *Tally
	withStrays sync.Map // the names of the parts on which strays were found

	loading   sync.Mutex
	libraries map[string]string // code by name
}

// newJob is given the most memory that a value may take and still travel as a dump.
func (p *Plan) newJob(ctx context.Context, tally *Tally, maxDump int64) *job {
	o := p.Options
	p.Target.Watch(ctx, replicas.Notes{Waiting: tally.once(tally.observer.Waiting), Skipped: tally.once(tally.observer.Unconfirmed)}, p.Consent, o.Follow)
	copying := copier.NewJob(p.Target, p.Target.Limits, copier.Options{
		Replace: o.Existing == Replace, SkipExisting: o.Existing == Skip, Mirror: o.Follow,
		Move: o.Move, VerifyMove: o.Move && o.Verify, RecordMoves: p.Source.Home != nil,
		MaxDump: min(maxDump, p.Target.Limits.MaxArgument), Rate: o.Rate, Timeout: o.Timeout,
	})
	return &job{Plan: p, copying: copying, tally: tally, libraries: map[string]string{}}
}

// Run carries out the plan. The report is valid even with an error.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	j := p.newJob(ctx, NewTally(observer), p.Target.Limits.MaxArgument)
	defer j.copying.Close()
	err := j.copyParts(ctx)
	if err == nil {
		err = list.Try(j.Source.Parts, func(part source.Part) error { return j.checkSlotStrays(ctx, part) })
	}
	if err == nil {
		err = p.Target.Confirm(ctx)
	}
	report := j.tally.Report()
	report.Finished = err == nil
	return report, err
}

func (j *job) copyParts(ctx context.Context) error {
	workers := max(1, min(copier.MaxWorkers, maxConnections/len(j.Target.Masters)))
	parallelParts := max(1, min(len(j.Source.Parts), workers/2))
	if j.Source.Kind == source.Backup { // so that only one file is loaded at a time
		parallelParts = 1
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelParts)
	for _, part := range j.Source.Parts {
		group.Go(func() error {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			return part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
				err := j.copyServer(ctx, part, server.WithTimeout(j.Options.Timeout), workers/parallelParts)
				if err != nil {
					j.tally.addWrites(UnknownWrites)
				}
				return err
			})
		})
	}
	return group.Wait()
}

func (j *job) copyServer(ctx context.Context, part source.Part, server cluster.Conn, workers int) error {
	s, err := j.inspectServer(ctx, server)
	if err = cmp.Or(err, j.Consent.Require(s.risks...)); err != nil {
		return err
	}
	if err := j.copyLibraries(ctx, s.libraries); err != nil {
		return err
	}
	from := j.newSource(ctx, server, s.info)
	if part.Recheck != nil {
		from.Recheck = part.Recheck
	}
	workers = min(workers, from.Workers())
	for _, db := range copied(s.databases) {
		err := j.scanOnce(ctx, part, from, db, workers, false)
		if err == nil && j.Options.Verify && !j.Options.Move { // a move verifies each key before it deletes it
			err = j.scanOnce(ctx, part, from, db, workers, true)
		}
		if err != nil {
			return err
		}
	}
	if err := from.ConfirmNoEviction(ctx); err != nil {
		return err
	}
	return j.confirmUnbroken(ctx, from, s.info)
}

func (j *job) scanOnce(ctx context.Context, part source.Part, from *copier.Source, db copier.Database, workers int, comparing bool) error {
	route := &copier.Route{Job: j.copying, Sources: []*copier.Source{from}, Databases: []copier.Database{db}, Report: j.tally.addBatch}
	action := func(ctx context.Context, c *copier.Copier, keys []string) (err error) {
		if !comparing {
			return c.Copy(ctx, keys)
		}
		_, err = c.Compare(ctx, keys) // the tally lists the differences
		return err
	}
	pool := make(copier.Pool, 1)
	group, ctx := errgroup.WithContext(ctx)
	for range workers {
		group.Go(func() error { return pool.Work(ctx, route) })
	}
	group.Go(func() error {
		defer close(pool)
		return j.scanServed(ctx, part, from.Conn, db, !comparing, func(ctx context.Context, keys []string) error {
			return pool.Submit(ctx, copier.Task{Keys: keys, Action: action})
		})
	})
	return group.Wait()
}

func (p *Plan) scan(ctx context.Context, database cluster.Conn, take func(keys []string) error) error {
	return wire.Scan(ctx, database, p.Options.Patterns, p.Options.Timeout, take)
}

// confirmUnbroken fails if a server has loaded other data since the earlier INFO, because a scan
// then misses keys. It notes whether clients have written to the server meanwhile.
func (j *job) confirmUnbroken(ctx context.Context, from *copier.Source, before cluster.Info) error {
	if j.Source.Kind == source.File || j.Source.Kind == source.Backup {
		return nil
	}
	after, err := layout.Describe(ctx, from.Conn)
	if err != nil {
		return err
	}
	if before["run_id"] != "" && !layout.Continues(after, before, before.Int("master_repl_offset")) {
		return layout.HistoryError(fmt.Sprintf("%s has restarted or synced from another master while it was read, so keys may be missing", from.Address()))
	}
	j.tally.addWrites(writesBetween(before, after, from.OwnChanges.Load()))
	return nil
}

// writesBetween compares a server's INFO from before and after a copy that has made ownChanges
// there. A save resets the count of changes, and so hides some.
func writesBetween(before, after cluster.Info, ownChanges int64) Writes {
	const changes, lastSave = "rdb_changes_since_last_save", "rdb_last_save_time"
	added := after.Int(changes) - before.Int(changes)
	switch {
	case added > ownChanges:
		return SomeWrites
	case added < ownChanges, after[changes] == "", after[lastSave] != before[lastSave]:
		return UnknownWrites
	}
	return NoWrites
}

func (j *job) scanServed(ctx context.Context, part source.Part, server cluster.Conn, db copier.Database, counting bool, take Take) error {
	return j.scan(ctx, server.Database(db.From), func(keys []string) (err error) {
		var strays, outranked []string
		if part.Serves != nil {
			keys, strays = list.Split(keys, func(key string) bool { return part.Serves(db.From, key) })
		}
		for _, other := range part.OutrankedBy {
			if outranked, keys, err = j.splitHeld(ctx, other, db, keys); err != nil {
				return err
			}
			strays = append(strays, outranked...)
		}
		if counting && len(strays) > 0 {
			if err := j.countStrays(ctx, server, part.Name, db, strays); err != nil {
				return err
			}
		}
		return take(ctx, keys)
	})
}

func (p *Plan) splitHeld(ctx context.Context, server cluster.Conn, db copier.Database, keys []string) (held, others []string, err error) {
	replies, next := server.Database(db.From).WithTimeout(p.Options.Timeout).Pipeline(ctx, pipeline.ForKeys("EXISTS", keys)...), 0
	held, others = list.Split(keys, func(string) bool {
		next++
		return replies[next-1].Int() > 0
	})
	return held, others, replies.Err()
}

// missingAtHome returns the keys that are not on the server where they belong. A refusal does not stop it.
func (p *Plan) missingAtHome(ctx context.Context, home func(key string) cluster.Conn, db copier.Database, keys []string) (missing []string, refusal error) {
	for _, group := range list.GroupBy(keys, func(key string) cluster.Address { return home(key).Address() }) {
		_, others, err := p.splitHeld(ctx, home(group[0]), db, group)
		if err != nil && !cluster.Refused(err) {
			return nil, err
		}
		missing, refusal = append(missing, others...), cmp.Or(refusal, err)
	}
	return missing, refusal
}

// findUnserved returns those of a proxy's strays that are the only key of their name. The pool's
// file may then not be the one that the proxy runs with, and they may be live.
func (p *Plan) findUnserved(ctx context.Context, server cluster.Conn, db copier.Database, strays []string) ([]string, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	missing, err := p.missingAtHome(ctx, p.Source.Home, db, strays)
	if err != nil {
		return nil, err
	}
	unserved, _, err := p.splitHeld(ctx, server, db, missing) // the others have expired or been deleted
	return unserved, err
}

// sampleStrays looks at one page of a backend's keys, of which the wrong hash leaves half or more unserved.
func (p *Plan) sampleStrays(ctx context.Context, part source.Part, server cluster.Conn) ([]risk.Risk, error) {
	if p.Source.Home == nil {
		return nil, nil
	}
	db := copier.Database{From: *p.picked()}
	keys, err := source.FirstKeys(ctx, server.Database(db.From), p.Options.Patterns, p.Options.Timeout)
	if err != nil {
		return nil, err
	}
	_, strays := list.Split(keys, func(key string) bool { return part.Serves(db.From, key) })
	unserved, err := p.findUnserved(ctx, server, db, strays)
	if len(unserved) == 0 || err != nil {
		return nil, err
	}
	howMany := fmt.Sprintf("keys (%d in a sample of %s)", len(unserved), phrase.Count(len(keys), "key"))
	return []risk.Risk{unservedRisk(howMany, Stray{unserved[0], part.Name})}, nil
}

func (j *job) countStrays(ctx context.Context, server cluster.Conn, name string, db copier.Database, strays []string) error {
	j.tally.addStrays(name, strays)
	j.withStrays.Store(name, true)
	unserved, err := j.findUnserved(ctx, server, db, strays)
	for _, key := range unserved {
		// A move may have taken the key from the server that the proxy uses for it.
		moved, lookupErr := j.copying.Wrote(db.To, key)
		if err = cmp.Or(err, lookupErr); !moved {
			j.tally.addUnserved(name, key)
		}
	}
	return err
}

// checkSlotStrays finds the keys of a cluster or a backup that are only on a node which does not
// serve their slot, as after a move that was abandoned. It looks for them on the target, once all
// other keys are there, because the files of a backup are loaded one at a time.
func (j *job) checkSlotStrays(ctx context.Context, part source.Part) error {
	if _, found := j.withStrays.Load(part.Name); !found || j.Source.Kind == source.Twemproxy {
		return nil
	}
	return part.Visit(ctx, func(ctx context.Context, server cluster.Conn) error {
		s, err := j.inspectServer(ctx, server)
		if err != nil {
			return err
		}
		return list.Try(copied(s.databases), func(db copier.Database) error {
			return j.scan(ctx, server.Database(db.From), func(keys []string) error { return j.seekStrays(ctx, part, db, keys) })
		})
	})
}

// seekStrays counts the strays among a page of keys as unserved, unless the target has them.
func (j *job) seekStrays(ctx context.Context, part source.Part, db copier.Database, keys []string) error {
	return list.Try(slices.DeleteFunc(keys, func(key string) bool { return part.Serves(db.From, key) }), func(key string) error {
		exists := j.Target.Run(ctx, db.To, key, cluster.Command{"EXISTS", key})[0]
		if exists.Err == nil && exists.Int() == 0 {
			j.tally.addUnserved(part.Name, key)
		}
		return exists.Err
	})
}

// CountChangedStrays takes the strays of a server for which a change was reported. One that still
// exists was written there, so it is newer than the key that is copied.
func (m *Mirror) CountChangedStrays(ctx context.Context, server int, keys []string) error {
	from := m.From.Servers[server]
	written, _, err := m.splitHeld(ctx, from.Conn, m.Route.Databases[0], keys) // a proxy has one database
	if err == nil {
		m.tally.addUnserved(from.Address().String(), written...)
	}
	return err
}
