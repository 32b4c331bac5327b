package transfer

import (
	"context"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// maxConnections limits the copiers, each of which has a connection to every server.
const maxConnections = 512

// job is a plan while it runs.
type job struct {
	*Plan
	copying *copier.Job
	tally   *Tally
	// withStrays has the names of the parts on which strays were found.
	withStrays sync.Map

	loading   sync.Mutex
	libraries map[string]string // code by name
}

// newJob is given the most memory that a value may take and still travel as a dump.
func (p *Plan) newJob(ctx context.Context, tally *Tally, maxDump int64) *job {
	o := p.Options
	p.target.Watch(ctx, tally.replicaNotes(), p.Consent, o.Follow)
	copying := copier.NewJob(p.target, p.target.Limits, copier.Options{
		Replace: o.Existing == Replace, SkipExisting: o.Existing == Skip, Mirror: o.Follow,
		Move: o.Move, VerifyMove: o.Move && o.Verify, RecordMoves: p.Source.Home != nil,
		MaxDump: min(maxDump, p.target.Limits.MaxArgument), Rate: o.Rate, Timeout: o.Timeout,
	})
	return &job{Plan: p, copying: copying, tally: tally, libraries: map[string]string{}}
}

// Run carries out the plan. The report is valid even with an error, and lists what could not
// be copied.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	j := p.newJob(ctx, NewTally(observer), p.target.Limits.MaxArgument)
	defer j.copying.Close()
	err := j.copyParts(ctx)
	if err == nil {
		err = j.checkSlotStrays(ctx)
	}
	if err == nil {
		err = p.target.Confirm(ctx)
	}
	report := j.tally.Report()
	report.Finished = err == nil
	return report, err
}

func (j *job) copyParts(ctx context.Context) error {
	workers := max(1, min(copier.MaxWorkers, maxConnections/j.Masters))
	parallelParts := max(1, min(len(j.Source.Parts), workers/2))
	if j.Source.InTurn {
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
	if err != nil {
		return err
	}
	if err := j.Consent.Require(s.risks...); err != nil {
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
		if err := j.scanOnce(ctx, part, from, db, workers, false); err != nil {
			return err
		}
		if j.Options.Verify && !j.Options.Move { // a move verifies each key before it deletes it
			if err := j.scanOnce(ctx, part, from, db, workers, true); err != nil {
				return err
			}
		}
	}
	if err := from.ConfirmNoEviction(ctx); err != nil {
		return err
	}
	return j.confirmUnbroken(ctx, from, s.info)
}

// scanOnce copies, or else compares, the keys that a part serves in one database.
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

// scan gives take each page of a database's matching keys.
func (p *Plan) scan(ctx context.Context, database cluster.Conn, take func(keys []string) error) error {
	for keys, err := range wire.Scan(ctx, database, p.Options.Match, p.Options.Timeout) {
		if err == nil {
			err = take(keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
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
