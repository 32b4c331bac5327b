package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// Several batches are under way, so that the source, this process and the
	// masters all work at once. Each worker has a connection to every master.
	maxWorkers     = 6
	maxConnections = 512

	// stopGrace is how long work that has begun may go on after a cancellation.
	stopGrace = 3 * time.Second

	// Twice this is less than the shortest timeout setting.
	keepAliveInterval = 400 * time.Millisecond
)

// job is a plan while it runs.
type job struct {
	*Plan
	tally   *Tally
	written *writtenSet
	limiter *rate.Limiter // nil without a limit
	start   time.Time
	tags    func() []string
	// draftPrefix follows the hash tag in the names of this job's drafts.
	draftPrefix string
	// maxDump is the most memory that a value may take and still travel as a dump.
	maxDump int64
	shards  []shard
	// joined has the shard of each master that has got its first slots during the run.
	joined sync.Map
	// withStrays has the names of the parts on which strays were found.
	withStrays sync.Map

	loading   sync.Mutex
	libraries map[string]string // code by name
}

func (p *Plan) newJob(ctx context.Context, tally *Tally) *job {
	j := &job{
		Plan: p, tally: tally, written: newWrittenSet(), start: time.Now(), tags: sync.OnceValue(slotTags),
		maxDump: p.target.maxArgument, draftPrefix: draftInfix + rand.Text()[:8], shards: p.target.watchShards(ctx, p.target.snapshot, owners(p.target.snapshot), tally), libraries: map[string]string{},
	}
	for _, shard := range j.shards {
		shard.replicas.DropHanging = p.Options.Follow
	}
	if limit := p.Options.Rate; limit > 0 {
		j.limiter = rate.NewLimiter(rate.Limit(limit), j.batchBytes())
	}
	return j
}

// Run carries out the plan. The report is valid even with an error, and lists what could not
// be copied.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	j := p.newJob(ctx, NewTally(observer))
	defer j.written.close()

	workers := max(1, min(maxWorkers, maxConnections/len(p.target.masters)))
	parallelParts := max(1, min(len(p.Source.Parts), workers/2))
	if p.Source.InTurn {
		parallelParts = 1
	}
	group, copying := errgroup.WithContext(ctx)
	group.SetLimit(parallelParts)
	for _, part := range p.Source.Parts {
		group.Go(func() error {
			if copying.Err() != nil {
				return context.Cause(copying)
			}
			return part.Visit(copying, func(ctx context.Context, server cluster.Conn) error {
				err := j.copyServer(ctx, part, server.WithTimeout(p.Options.Timeout), workers/parallelParts)
				if err != nil {
					j.tally.addWrites(UnknownWrites)
				}
				return err
			})
		})
	}
	err := group.Wait()
	if err == nil {
		err = j.checkSlotStrays(ctx)
	}
	if err == nil {
		err = p.target.confirmMasters(ctx)
	}
	if err == nil {
		err = errors.Join(cluster.AskAll(j.shards, func(s shard) error { return s.replicas.Confirm(ctx, s.slots) })...)
	}
	report := j.tally.Report()
	report.Finished = err == nil
	return report, err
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
	room, ownChanges := j.newHeadroom(ctx, server, s.info), int64(0)
	workers = min(workers, room.workers())
	for _, db := range s.databases {
		if !db.Copied {
			continue
		}
		conn := server.Database(db.From)
		p := &pass{
			job: j, part: part, db: db, server: conn, room: room, recheck: part.Recheck, clustered: s.info.Int("cluster_enabled") == 1,
			from: content.Server{Run: conn.Pipeline, Version: s.info.Version()},
		}
		if err := p.run(ctx, workers); err != nil {
			return err
		}
		// A move verifies each key before it deletes it.
		if p.verifying = j.Options.Verify && !j.Options.Move; p.verifying {
			if err := p.run(ctx, workers); err != nil {
				return err
			}
		}
		ownChanges += p.ownChanges.Load()
	}
	if err := room.confirm(ctx); err != nil {
		return err
	}
	return j.confirmUnbroken(ctx, server, s.info, ownChanges)
}

// pass is one scan of one database on one server of the source.
type pass struct {
	*job
	part   source.Part
	db     Database
	server cluster.Conn
	from   content.Server
	room   *headroom
	// ownChanges is what a move's deletions have added to the server's count of changes.
	ownChanges atomic.Int64
	clustered  bool // so a command cannot name keys of several slots
	verifying  bool
	mirroring  bool // the pass is a Copier's
	// recheck, if set, fails if the server has loaded other data.
	recheck   func(context.Context) error
	permanent bool // its strings are taken to have no TTL
}

func (p *pass) run(ctx context.Context, workers int) error {
	// No batch starts once stopping is cancelled. Running batches get stopGrace to finish, so that
	// the counts are exact and a move deletes what it has copied.
	group, stopping := errgroup.WithContext(ctx)
	working, abort := context.WithCancelCause(context.WithoutCancel(ctx))
	defer abort(nil)
	context.AfterFunc(stopping, func() { time.AfterFunc(stopGrace, func() { abort(context.Cause(stopping)) }) })

	pages := make(chan []string, 1)
	group.Go(func() error {
		defer close(pages)
		return p.scan(stopping, func(keys []string) error { return send(stopping, pages, keys) })
	})
	for range workers {
		group.Go(func() error {
			w := newWorker(stopping, p)
			defer w.close()
			count := func(err error) error {
				p.tally.addItems(w.items, p.db.From, p.verifying)
				return err
			}
			for keys := range pages {
				if err := w.processPage(working, keys, count); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func send[Work any](ctx context.Context, to chan<- Work, work Work) error {
	select {
	case to <- work:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// dial opens a connection with keep-alives, since it may idle for long while its worker waits
// for the rate limit or copies a large value.
func (j *job) dial(ctx context.Context, server cluster.Conn) (*wire.Conn, error) {
	conn, err := wire.Dial(ctx, server, j.Options.Timeout)
	if err == nil {
		conn.KeepAlive(keepAliveInterval)
	}
	return conn, err
}

// batchBytes is the size that batches aim for.
func (j *job) batchBytes() int {
	const unthrottled, burstsPerSecond = 1 << 20, 20
	if j.Options.Rate == 0 {
		return unthrottled
	}
	return int(max(1, min(unthrottled, j.Options.Rate/burstsPerSecond)))
}

// throttle waits until the rate limit and the target's replicas allow these bytes to be sent.
func (j *job) throttle(ctx context.Context, bytes int) error {
	for ; j.limiter != nil && bytes > 0; bytes -= j.limiter.Burst() {
		if j.limiter.WaitN(ctx, min(bytes, j.limiter.Burst())) != nil {
			return context.Cause(ctx)
		}
	}
	for _, shard := range j.shards {
		// If the master has failed, the next write gives a better error.
		if err := shard.replicas.Pace(ctx); err != nil && !cluster.Transient(err) && !errors.Is(err, replicas.ErrDemoted) {
			return err
		}
	}
	return nil
}

// now is the job's clock, in milliseconds. Expiries are sent as relative TTLs, so the servers'
// clocks need not agree.
func (j *job) now() int64 { return time.Since(j.start).Milliseconds() }
