package atomicmigration

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Policy says when to use atomic migration.
type Policy int

// The policies.
const (
	Auto   Policy = iota // where it can work
	Always               // and refuse to move slots where it cannot
	Never
)

const (
	// Under [Always], this many jobs of a run may fail.
	jobTries = 3
	// A target drops what it cannot load, so the first job of a route risks few keys.
	firstJobKeys = 100
	// Valkey's source serves nobody while it deletes a job's keys, so jobs are kept small. But
	// each forks the source, and waits up to 100 ms for its timer.
	jobsPerSource, fewestJobKeys = 16, 30_000
)

var errRejected = errors.New("the target rejected commands of it")

// Method has the servers move slots by themselves, with one job for each window.
type Method struct {
	checker  *compat.Checker
	policy   Policy
	hasRate  bool
	failures atomic.Int32 // of jobs
}

// NewMethod returns the method for one plan.
func NewMethod(checker *compat.Checker, policy Policy, bytesPerSecond int64) *Method {
	return &Method{checker: checker, policy: policy, hasRate: bytesPerSecond > 0}
}

// Traits implements [method.Method].
func (*Method) Traits() method.Traits { return method.Traits{Name: "atomic migration", Atomic: true} }

// Check finds what would make a job fail or do harm. Under [Always], that is an error.
func (m *Method) Check(ctx context.Context, routes []method.Route) (found method.Findings, err error) {
	for _, r := range routes {
		obstacle, dialect := method.Obstacle{Slots: r.Slots}, DialectOf(r.Source.Info.Version())
		switch {
		case m.policy == Never || r.Slots.Minus(r.Unfinished).IsZero(): // no job takes an open slot
		case dialect == None || dialect != DialectOf(r.Target.Info.Version()):
			obstacle.Reason = fmt.Sprintf("it needs Valkey 9 or Redis 8.4 at both ends, and %s runs %s and %s runs %s",
				r.Source, r.Source.Info.Version(), r.Target, r.Target.Info.Version())
		default:
			obstacle.Kind = method.Unsuited
			if obstacle.Reason, err = m.causeOfFailure(ctx, dialect, r); obstacle.Reason == "" && err == nil {
				obstacle.Reason, err = m.harmOfJob(ctx, dialect, r)
			}
			if err != nil {
				return found, err
			}
			if obstacle.Reason == "" {
				continue
			}
		}
		if m.policy == Always && obstacle.Reason != "" {
			return found, fmt.Errorf("atomic migration cannot be used: %s", obstacle.Reason)
		}
		found.Obstacles = append(found.Obstacles, obstacle)
	}
	return found, nil
}

// causeOfFailure finds what would make a job fail. The servers name the rest, such as
// a module without support, when a job starts.
func (m *Method) causeOfFailure(ctx context.Context, dialect Dialect, r method.Route) (string, error) {
	switch {
	case m.hasRate:
		return "it cannot keep to a rate", nil
	case r.HasStrays:
		return "it would delete the target's stray keys without saving them", nil
	case dialect == Valkey && r.Target.Settings["requirepass"] != "" && len(r.Source.Settings) > 0 && r.Source.Settings["masterauth"] == "":
		return "the source logs in to the target as a replica would, and has no primaryauth", nil
	}
	err := each.Do([]cluster.Conn{r.Source.Conn, r.Target.Conn}, func(conn cluster.Conn) error {
		_, err := dialect.List(ctx, conn)
		return err
	})
	if refusal, ok := errors.AsType[cluster.Refusal](err); ok && !cluster.Transient(err) {
		return refusal.Error(), nil
	}
	if user := r.Source.Settings["masteruser"]; err == nil && dialect == Valkey && user != "" {
		// The target runs the source's stream of commands with that user's rights.
		for _, command := range []cluster.Command{{"CLUSTER", "SYNCSLOTS", "ACK"}, {"SET", "rcm:none", "0"}} {
			if verdict := r.Target.Conn.Do(ctx, append([]string{"ACL", "DRYRUN", user}, command...)...); verdict.Err == nil && verdict.Text() != "OK" {
				return "the replication user has too few rights: " + verdict.Text(), nil
			}
		}
	}
	return "", err
}

// harmOfJob finds what a job would lose or overwrite without failing.
func (m *Method) harmOfJob(ctx context.Context, dialect Dialect, r method.Route) (string, error) {
	receivers := append([]*cluster.Node{r.Target.Node}, endpoint.Nodes(r.Target.Replicas)...)
	harm, err := m.checker.StreamObstacle(ctx, r.Source.Node, receivers)
	// A node that has yet to join gets the cluster's functions when it does.
	if joined := len(r.Target.View.Members) > 1; harm == "" && err == nil && dialect == Redis && joined {
		return m.checker.FunctionObstacle(ctx, r.Source.Node, r.Target.Node)
	}
	return harm, err
}

// Prepare has nothing to prove, since a job that cannot work fails without changing anything.
func (m *Method) Prepare(_ context.Context, task method.Task) (method.Carrier, error) {
	return carrier{m, task, DialectOf(task.Source.Info.Version())}, nil
}

// carrier runs the jobs of one task.
type carrier struct {
	*Method
	method.Task
	dialect Dialect
}

// Limits allows large jobs, since each forks the source. But only a job's end shows as progress,
// and nothing can slow one down, so it must fit the buffers of the target's replicas.
func (c carrier) Limits() method.Limits {
	l := method.Limits{
		Slots: cluster.SlotCount, Keys: math.MaxInt64, Bytes: min(256<<20, c.Replicas.Budget()),
		TrialKeys: firstJobKeys, Exclusive: c.dialect == Redis,
	}
	if c.dialect == Valkey {
		l.Keys = max(c.Source.Info.Keys()/jobsPerSource, fewestJobKeys)
	}
	return l
}

func (c carrier) Move(ctx context.Context, w method.Window) (moved cluster.SlotSet, err error) {
	if c.Interrupt.Err() != nil {
		return moved, method.Retry(context.Cause(c.Interrupt))
	}
	if w.Bytes > c.Replicas.Budget() && c.policy != Always {
		reason := fmt.Sprintf("%s is too big for the replicas' buffers on %s", phrase.Slots(w.Slots), c.Target)
		return moved, method.Obstacle{Slots: w.Slots, Kind: method.Unsuited, Reason: reason}
	}
	err = c.runJob(ctx, w)
	switch failure, failed := errors.AsType[*FailedError](err); {
	case err == nil:
		c.Received.NoteJob(ctx, c.Target, w.Slots)
		c.Report.Carried(int(slotstats.Total(slotstats.Within(c.Counts, w.Slots))))
		return w.Slots, nil
	case c.Interrupt.Err() != nil:
		return moved, method.Retry(err)
	case failed:
		return moved, c.afterFailure(fmt.Errorf("from %s to %s, %w", c.Source, c.Target, failure))
	}
	return moved, err
}

// runJob returns nil if the target has taken the window's slots.
func (c carrier) runJob(ctx context.Context, w method.Window) error {
	c.Report.Starting(w.Slots)
	c.Received.ExpectJob(c.Target, slotstats.Slots(w.Manifest.Counts))
	order := Order{Dialect: c.dialect, Source: c.Source.Conn, Target: c.Target.Conn, TargetID: c.Target.ID, Slots: w.Slots, Guard: func() error {
		rejected, err := w.Manifest.Rejected(ctx, c.Target)
		if rejected > 0 {
			return errRejected
		}
		return err
	}}
	// A job that is cancelled leaves the slots as they were, so it need not be finished.
	err := c.Claims.Permit(ctx, func() error { return order.Run(c.Interrupt) })
	if !errors.Is(err, errRejected) {
		return err
	}
	if view, err := c.Target.Conn.View(ctx); err != nil || !view.Own().Slots.Intersect(w.Slots).IsZero() {
		return err // the job ended first, and the check of its keys tells what is lost
	}
	return method.Fatal(fmt.Errorf("the atomic migration of %s from %s to %s was cancelled, and its keys stay on the source: %w; see the target's log, or add --atomic never",
		phrase.Slots(w.Slots), c.Source, c.Target, err))
}

// afterFailure leaves the rest of the route to the next method, where that is allowed.
func (c carrier) afterFailure(failure error) error {
	switch {
	case c.policy != Always:
		return method.Obstacle{Slots: c.Slots, Kind: method.Failed, Reason: failure.Error()}
	case c.failures.Add(1) < jobTries:
		return method.Retry(failure)
	}
	return method.Fatal(failure)
}
