package reshard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"

	"github.com/rcm-cli/rcm/internal/slotjob"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Under [AtomicAlways], this many jobs of a run may fail.
const jobTries = 3

// chooseDialect returns how a route's slots can move atomically, if they are to.
func (m *Mover) chooseDialect(ctx context.Context, r route, occupied bool) (slotjob.Dialect, error) {
	if m.options.Atomic == AtomicNever {
		return slotjob.None, nil
	}
	dialect := slotjob.DialectOf(r.source.Info.Version())
	supported := dialect != slotjob.None && dialect == slotjob.DialectOf(r.target.Info.Version())
	obstacle := fmt.Sprintf("it needs Valkey 9 or Redis 8.4 at both ends, and %s runs %s and %s runs %s",
		r.source, r.source.Info.Version(), r.target, r.target.Info.Version())
	if supported {
		var err error
		if obstacle, err = m.obstacleTo(ctx, dialect, r, occupied); obstacle == "" {
			return dialect, err
		}
	}
	if m.options.Atomic == AtomicAlways {
		return slotjob.None, fmt.Errorf("atomic migration cannot be used: %s", obstacle)
	}
	if supported {
		m.notef(LevelInfo, "Using MIGRATE, not atomic migration: %s.", obstacle)
	}
	return slotjob.None, nil
}

// obstacleTo finds what would make a job fail. The servers name the rest, such as
// a module without support, when a job starts.
func (m *Mover) obstacleTo(ctx context.Context, dialect slotjob.Dialect, r route, occupied bool) (string, error) {
	switch {
	case m.options.BytesPerSecond > 0:
		return "it cannot keep to a rate", nil
	case occupied:
		return "it would delete the target's stray keys without saving them", nil
	case dialect == slotjob.Valkey && r.target.Settings["requirepass"] != "" && len(r.source.Settings) > 0 && r.source.Settings["masterauth"] == "":
		return "the source logs in to the target as a replica would, and has no primaryauth", nil
	}
	err := firstError([]cluster.Conn{r.source.Conn, r.target.Conn}, func(conn cluster.Conn) error {
		_, err := dialect.List(ctx, conn)
		return err
	})
	if refusal, ok := errors.AsType[cluster.Refusal](err); ok && !cluster.Transient(err) {
		return refusal.Error(), nil
	}
	if user := r.source.Settings["masteruser"]; err == nil && dialect == slotjob.Valkey && user != "" {
		// The target runs the source's stream of commands with that user's rights.
		for _, command := range []cluster.Command{{"CLUSTER", "SYNCSLOTS", "ACK"}, {"SET", "rcm:none", "0"}} {
			if verdict := r.target.Conn.Do(ctx, append([]string{"ACL", "DRYRUN", user}, command...)...); verdict.Err == nil && verdict.Text() != "OK" {
				return "the replication user has too few rights: " + verdict.Text(), nil
			}
		}
	}
	return "", err
}

// atomically has the servers move slots by themselves, a job for each window.
type atomically struct {
	*run
	turns map[cluster.NodeID]*sync.Mutex
}

// Each job forks the source, and only a job's end shows as progress.
func (*atomically) limits() limits {
	return limits{slots: cluster.SlotCount, keys: math.MaxInt64, bytes: 256 << 20}
}

// A job that cannot work fails without having changed anything.
func (*atomically) prepare(context.Context, route) error { return nil }

func (a *atomically) ready(_ context.Context, routes []route) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.turns[routes[0].target.ID] = &sync.Mutex{}
	return nil
}

func (a *atomically) start(route route, _ int) func(context.Context, window) error {
	dialect := slotjob.DialectOf(route.source.Info.Version())
	return func(ctx context.Context, w window) error {
		if turn := a.turns[w.target.ID]; dialect == slotjob.Redis { // one job at a time for each node
			turn.Lock()
			defer turn.Unlock()
		}
		if a.interrupt.Err() != nil {
			return notYet{context.Cause(a.interrupt)}
		}
		a.noteStarted(w.slots)
		// A job that is cancelled leaves the slots as they were, so it need not be finished.
		err := slotjob.Order{Dialect: dialect, Source: w.source.Conn, Target: w.target.Conn, TargetID: w.target.ID, Slots: w.slots}.Run(a.interrupt)
		switch failure, failed := errors.AsType[*slotjob.FailedError](err); {
		case err == nil:
			a.carried(int(total(within(a.counts, w.slots))))
			a.noteClosed(w.route)
			return nil
		case a.interrupt.Err() != nil:
			return notYet{err}
		case failed:
			return a.fallBack(ctx, route, failure)
		}
		return err
	}
}

func (r *run) noteStarted(slots cluster.SlotSet) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.started = r.started.Union(slots)
}

// fallBack leaves the rest of a route to MIGRATE, where that is allowed.
func (a *atomically) fallBack(ctx context.Context, r route, failure error) error {
	failure = fmt.Errorf("from %s to %s, %w", r.source, r.target, failure)
	a.mu.Lock()
	a.jobFailures++
	failures, left := a.jobFailures, r.slots.Minus(a.closed)
	a.mu.Unlock()
	if a.mover.options.Atomic == AtomicAlways {
		if failures >= jobTries {
			return final{failure}
		}
		return notYet{failure}
	}
	r.slots = left
	if err := a.mover.checkKeySizes(ctx, []route{r}, a.counts); err != nil {
		return errors.Join(failure, err)
	}
	a.mover.notef(LevelWarning, "%v; going on with MIGRATE", failure)
	a.mu.Lock()
	defer a.mu.Unlock()
	a.AtomicSlots = a.AtomicSlots.Minus(left)
	return notYet{failure}
}
