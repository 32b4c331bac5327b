package reshard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/rcm-cli/rcm/internal/move/atomicmigration"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Under [AtomicAlways], this many jobs of a run may fail.
const jobTries = 3

// A target drops what it cannot load, so the first job of a route risks few keys.
const firstJobKeys = 100

// Valkey's source serves nobody while it deletes a job's keys, so jobs are kept small. But
// each forks the source, and waits up to 100 ms for its timer.
const jobsPerSource, fewestJobKeys = 16, 30_000

var errRejected = errors.New("the target rejected commands of it")

// chooseDialect returns how a route's slots can move atomically, if they are to.
func (m *Mover) chooseDialect(ctx context.Context, r route, receivers []*cluster.Node, occupied bool) (atomicmigration.Dialect, error) {
	if m.options.Atomic == AtomicNever {
		return atomicmigration.None, nil
	}
	dialect := atomicmigration.DialectOf(r.source.Info.Version())
	supported := dialect != atomicmigration.None && dialect == atomicmigration.DialectOf(r.target.Info.Version())
	obstacle := fmt.Sprintf("it needs Valkey 9 or Redis 8.4 at both ends, and %s runs %s and %s runs %s",
		r.source, r.source.Info.Version(), r.target, r.target.Info.Version())
	if supported {
		var err error
		if obstacle, err = m.obstacleTo(ctx, dialect, r, occupied); obstacle == "" && err == nil {
			obstacle, err = m.harmOfJob(ctx, dialect, r, receivers)
		}
		if obstacle == "" {
			return dialect, err
		}
	}
	if m.options.Atomic == AtomicAlways {
		return atomicmigration.None, fmt.Errorf("atomic migration cannot be used: %s", obstacle)
	}
	if supported {
		m.notef(LevelInfo, "Using MIGRATE, not atomic migration: %s.", obstacle)
	}
	return atomicmigration.None, nil
}

// obstacleTo finds what would make a job fail. The servers name the rest, such as
// a module without support, when a job starts.
func (m *Mover) obstacleTo(ctx context.Context, dialect atomicmigration.Dialect, r route, occupied bool) (string, error) {
	switch {
	case m.options.BytesPerSecond > 0:
		return "it cannot keep to a rate", nil
	case occupied:
		return "it would delete the target's stray keys without saving them", nil
	case dialect == atomicmigration.Valkey && r.target.Settings["requirepass"] != "" && len(r.source.Settings) > 0 && r.source.Settings["masterauth"] == "":
		return "the source logs in to the target as a replica would, and has no primaryauth", nil
	}
	err := each.Do([]cluster.Conn{r.source.Conn, r.target.Conn}, func(conn cluster.Conn) error {
		_, err := dialect.List(ctx, conn)
		return err
	})
	if refusal, ok := errors.AsType[cluster.Refusal](err); ok && !cluster.Transient(err) {
		return refusal.Error(), nil
	}
	if user := r.source.Settings["masteruser"]; err == nil && dialect == atomicmigration.Valkey && user != "" {
		// The target runs the source's stream of commands with that user's rights.
		for _, command := range []cluster.Command{{"CLUSTER", "SYNCSLOTS", "ACK"}, {"SET", "rcm:none", "0"}} {
			if verdict := r.target.Conn.Do(ctx, append([]string{"ACL", "DRYRUN", user}, command...)...); verdict.Err == nil && verdict.Text() != "OK" {
				return "the replication user has too few rights: " + verdict.Text(), nil
			}
		}
	}
	return "", err
}

// harmOfJob finds what a job would lose or overwrite without failing.
func (m *Mover) harmOfJob(ctx context.Context, dialect atomicmigration.Dialect, r route, receivers []*cluster.Node) (string, error) {
	harm, err := m.compat.StreamObstacle(ctx, r.source.Node, receivers)
	// A node that has yet to join gets the cluster's functions when it does.
	if joined := len(r.target.View.Members) > 1; harm == "" && err == nil && dialect == atomicmigration.Redis && joined {
		return m.compat.FunctionObstacle(ctx, r.source.Node, r.target.Node)
	}
	return harm, err
}

// byAtomicJob has the servers move slots by themselves, a job for each window.
type byAtomicJob struct {
	*run
	nodeLocks map[cluster.NodeID]*sync.Mutex
}

// Each job forks the source, and only a job's end shows as progress. Nothing can slow
// one down, so it must fit the buffers of the target's replicas.
func (a *byAtomicJob) limits(r route) limits {
	l := limits{slots: cluster.SlotCount, keys: math.MaxInt64, bytes: min(256<<20, r.to.replicas.Budget()), byJob: true}
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.proven[r.pair()] {
		l.keys = firstJobKeys
	} else if atomicmigration.DialectOf(r.source.Info.Version()) == atomicmigration.Valkey {
		l.keys = max(r.source.Info.Keys()/jobsPerSource, fewestJobKeys)
	}
	return l
}

// A job that cannot work fails without having changed anything.
func (*byAtomicJob) prepare(context.Context, route) error { return nil }

func (a *byAtomicJob) ready(_ context.Context, routes []route) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.nodeLocks[routes[0].target.ID] = &sync.Mutex{}
	return nil
}

func (a *byAtomicJob) start(route route, _ int) func(context.Context, window) error {
	dialect := atomicmigration.DialectOf(route.source.Info.Version())
	return func(ctx context.Context, w window) error {
		if lock := a.nodeLocks[w.target.ID]; dialect == atomicmigration.Redis { // one job at a time for each node
			lock.Lock()
			defer lock.Unlock()
		}
		if a.interrupt.Err() != nil {
			return retryableError{context.Cause(a.interrupt)}
		}
		if w.bytes() > w.to.replicas.Budget() && a.mover.options.Atomic != AtomicAlways {
			return a.leaveToMigrate(ctx, w.route, LevelInfo, fmt.Errorf("%s is too big for the replicas' buffers on %s", phrase.Slots(w.slots), w.target))
		}
		switch err := a.runJob(ctx, dialect, w); {
		case err == nil:
			return a.finish(ctx, w)
		case a.interrupt.Err() != nil:
			return retryableError{err}
		default:
			if failure, failed := errors.AsType[*atomicmigration.FailedError](err); failed {
				return a.fallBack(ctx, route, failure)
			}
			return err
		}
	}
}

// runJob returns nil if the target has taken the window's slots.
func (a *byAtomicJob) runJob(ctx context.Context, dialect atomicmigration.Dialect, w window) error {
	a.noteStarted(w.slots)
	w.to.received.ExpectJob(w.target, slotstats.Slots(w.manifest.Counts()))
	order := atomicmigration.Order{Dialect: dialect, Source: w.source.Conn, Target: w.target.Conn, TargetID: w.target.ID, Slots: w.slots, Guard: func() error {
		rejected, err := w.manifest.Rejected(ctx, w.target)
		if rejected > 0 {
			return errRejected
		}
		return err
	}}
	// A job that is cancelled leaves the slots as they were, so it need not be finished.
	err := w.gate.pass(ctx, func() error { return order.Run(a.interrupt) })
	if !errors.Is(err, errRejected) {
		return err
	}
	if view, err := w.target.Conn.View(ctx); err != nil || !view.Own().Slots.Intersect(w.slots).IsZero() {
		return err // the job ended first, and the check of its keys tells what is lost
	}
	return fatalError{fmt.Errorf("the atomic migration of %s from %s to %s was cancelled, and its keys stay on the source: %w; see the target's log, or add --atomic never",
		phrase.Slots(w.slots), w.source, w.target, err)}
}

// finish checks what a job has moved. After the first with keys, it also waits until
// the replicas have shown that they can load them.
func (a *byAtomicJob) finish(ctx context.Context, w window) error {
	keys := slotstats.Total(within(a.counts, w.slots))
	w.to.received.NoteJob(ctx, w.target, w.slots)
	a.carried(int(keys))
	a.noteClosed(w.route)
	if err := a.checkArrival(ctx, w.target, w.slots, w.manifest); err != nil {
		return err
	}
	a.mu.Lock()
	proven := a.proven[w.pair()]
	a.proven[w.pair()] = proven || keys > 0
	a.mu.Unlock()
	if proven {
		return nil
	}
	if err := w.to.replicas.CatchUp(a.interrupt); err != nil {
		return a.unlessInterrupted(err)
	}
	return nil
}

func (r *run) noteStarted(slots cluster.SlotSet) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.started = r.started.Union(slots)
}

// fallBack leaves the rest of a route to MIGRATE, where that is allowed.
func (a *byAtomicJob) fallBack(ctx context.Context, r route, failure error) error {
	failure = fmt.Errorf("from %s to %s, %w", r.source, r.target, failure)
	a.mu.Lock()
	a.jobFailures++
	failures, left := a.jobFailures, r.slots.Minus(a.closed)
	a.mu.Unlock()
	if a.mover.options.Atomic == AtomicAlways {
		if failures >= jobTries {
			return fatalError{failure}
		}
		return retryableError{failure}
	}
	r.slots = left
	return a.leaveToMigrate(ctx, r, LevelWarning, failure)
}

// leaveToMigrate ends the attempt, so that a later one moves the slots key by key.
func (a *byAtomicJob) leaveToMigrate(ctx context.Context, r route, level Level, reason error) error {
	if !a.mover.options.AllowBigKeys {
		if _, err := a.checkKeySizes(ctx, []route{r}, a.counts); err != nil {
			return errors.Join(reason, err)
		}
	}
	a.mover.notef(level, "%v; going on with MIGRATE", reason)
	a.advanced.Add(1)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.AtomicSlots = a.AtomicSlots.Minus(r.slots)
	return retryableError{reason}
}
