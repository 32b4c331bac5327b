package atomicmigration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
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
	// This many jobs of a run may fail.
	jobTries = 3
	// Valkey's source serves nobody while it deletes a job's keys, so jobs are kept small. But
	// each forks the source, and waits up to 100 ms for its timer.
	jobsPerSource, fewestJobKeys = 16, 30_000
)

var errRejected = errors.New("the target rejected commands of it")

// Method has the servers move slots by themselves, with one job for each window.
type Method struct {
	checker  *compat.Checker
	policy   Policy
	limiter  *poll.Limiter
	failures atomic.Int32 // of jobs
	intakes  sync.Map     // of *intake, by target
}

// NewMethod returns the method for one plan.
func NewMethod(checker *compat.Checker, policy Policy, limiter *poll.Limiter) *Method {
	return &Method{checker: checker, policy: policy, limiter: limiter}
}

// Code implements [method.Method].
func (*Method) Code() method.Code { return method.Atomic }

// Check finds what would make a job fail or do harm. Under [Always], that is an error.
func (m *Method) Check(ctx context.Context, routes []method.Route) (found method.Findings, err error) {
	for _, r := range routes {
		obstacle, dialect := method.Obstacle{Slots: r.Slots}, DialectOf(r.Source.Info.Version())
		switch {
		case m.policy == Never || r.Slots.Minus(r.Unfinished).IsZero(): // no job takes an open slot
		case dialect == None || dialect != DialectOf(r.Target.Info.Version()):
			obstacle.Reason = "it needs Valkey 9 or Redis 8.4 at both ends"
		default:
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
		if obstacle.Reason != "" {
			if obstacle.Reason = "atomic migration cannot be used: " + obstacle.Reason; m.policy == Always {
				return found, fmt.Errorf("from %s (%s) to %s (%s), %w", r.Source, r.Source.Info.Version(), r.Target, r.Target.Info.Version(), obstacle)
			}
		}
		found.Obstacles = append(found.Obstacles, obstacle)
	}
	return found, nil
}

// causeOfFailure finds what would make a job fail. The servers name the rest, such as
// a module without support, when a job starts.
func (m *Method) causeOfFailure(ctx context.Context, dialect Dialect, r method.Route) (string, error) {
	switch {
	case r.HasStrays:
		return "it would delete the target's stray keys without saving them", nil
	case dialect == Valkey && r.Target.Settings["requirepass"] != "" && len(r.Source.Settings) > 0 && r.Source.Settings["masterauth"] == "":
		return "the source logs in to the target as a replica would, and has no primaryauth", nil
	}
	err := list.DoAtOnce([]cluster.Conn{r.Source.Conn, r.Target.Conn}, func(conn cluster.Conn) error {
		_, err := dialect.List(ctx, conn)
		return err
	})
	if refusal, ok := errors.AsType[cluster.Refusal](err); ok && !cluster.Transient(err) {
		return refusal.Error(), nil
	}
	if err != nil {
		return "", err
	}
	return trial(ctx, dialect, r), nil
}

// trial tries the commands of a job on a key of rcm's own, since a node drops what it cannot run and
// takes the slots all the same. Each goes without its other arguments, so nothing is stored.
func trial(ctx context.Context, dialect Dialect, r method.Route) (failure string) {
	key := keyname.InAny(r.Slots.Minus(r.Unfinished), "rcm:trial")
	commands := list.Map([]string{
		"SET KEY v", "RPUSH KEY v", "SADD KEY v", "ZADD KEY 0 v", "HMSET KEY f v", "PEXPIREAT KEY 1",
		"XADD KEY * f v", "XSETID KEY 0", "XGROUP CREATE KEY g 0", "XCLAIM KEY g c 0 0",
	}, func(line string) cluster.Command { return strings.Fields(strings.Replace(line, "KEY", key, 1)) })
	if dialect == Redis {
		commands = append(commands, cluster.Command{"RESTORE", key, "0", ""})
	}
	for _, node := range append([]endpoint.Endpoint{r.Target}, r.Target.Replicas...) {
		if i := slices.IndexFunc(node.Conn.Pipeline(ctx, list.Map(commands, func(c cluster.Command) cluster.Command { return c[:2] })...), func(reply cluster.Reply) bool { return compat.Is(reply.Err, compat.UnknownCommand) }); i >= 0 {
			return fmt.Sprintf("%s has %s renamed, so it would drop keys", node, commands[i][0])
		}
	}
	if dialect != Valkey {
		return ""
	}
	// The target runs the source's stream of commands with the rights of its replication user.
	dryRuns := list.Map(append(commands, cluster.Command{"CLUSTER", "SYNCSLOTS", "ACK"}), func(command cluster.Command) cluster.Command {
		return append(cluster.Command{"ACL", "DRYRUN", cmp.Or(r.Source.Settings["masteruser"], "default")}, command...)
	})
	if verdict, denied := list.Find(r.Target.Conn.Pipeline(ctx, dryRuns...), func(v cluster.Reply) bool { return v.Err == nil && v.Text() != "OK" }); denied && len(r.Source.Settings) > 0 {
		return "the replication user has too few rights: " + verdict.Text()
	}
	return ""
}

// harmOfJob finds what a job would lose or overwrite without failing.
func (m *Method) harmOfJob(ctx context.Context, dialect Dialect, r method.Route) (string, error) {
	// A Valkey target passes the job's stream on to its replicas as it is, with its SELECTs, and forgets which database
	// they are in. Its own writes then reach the wrong one. An emptied source can become such a replica during a job.
	if dialect == Valkey && (hasDatabases(ctx, r.Source) || hasDatabases(ctx, r.Target)) {
		return "with several databases, it makes the target's replicas write to the wrong one", nil
	}
	receivers := append([]*cluster.Node{r.Target.Node}, endpoint.Nodes(r.Target.Replicas)...)
	harm, err := m.checker.StreamObstacle(ctx, r.Source.Node, receivers)
	// A node that has yet to join gets the cluster's functions when it does.
	if joined := len(r.Target.View.Members) > 1; harm == "" && err == nil && dialect == Redis && joined {
		return m.checker.FunctionObstacle(ctx, r.Source.Node, r.Target.Node)
	}
	return harm, err
}

func hasDatabases(ctx context.Context, e endpoint.Endpoint) bool {
	return slices.Max(append(e.Info.Databases(), 0)) > 0 || pipeline.TrySelect(ctx, e.Conn, 1) == nil
}

// Prepare has nothing to prove, since a job that cannot work fails without changing anything.
func (m *Method) Prepare(_ context.Context, task method.Task) (method.Carrier, error) {
	shared, _ := m.intakes.LoadOrStore(task.Target.ID, &intake{})
	return carrier{m, task, DialectOf(task.Source.Info.Version()), shared.(*intake)}, nil
}

// carrier runs the jobs of one task.
type carrier struct {
	*Method
	method.Task
	dialect Dialect
	intake  *intake
}

func (carrier) Close() {}

// senders returns how many jobs the target may take part in at once.
func (c carrier) senders() int {
	if c.dialect == Redis {
		return 1
	}
	return c.Sources
}

// Limits allows large jobs, since each forks the source. But only a job's end shows as progress,
// and nothing can slow one down, so it must fit the buffers of the target's replicas.
func (c carrier) Limits() method.Limits {
	l := method.Limits{
		Slots: cluster.SlotCount, Keys: math.MaxInt64, Exclusive: c.dialect == Redis,
		Bytes: min(256<<20, c.Replicas.Budget(), 5*c.limiter.Burst()), // under a rate, half a second's worth
	}
	if c.dialect == Valkey {
		l.Keys = max(c.Source.Info.Keys()/jobsPerSource, fewestJobKeys)
	}
	if len(c.Target.Successors()) > 0 {
		l.Bytes = min(l.Bytes, c.intake.limit()/int64(c.senders()))
	}
	return l
}

func (c carrier) Move(ctx context.Context, w method.Window) (moved cluster.SlotSet, err error) {
	// A slot cannot be split. Redis has a method that puts none of it at stake.
	safe := c.intake.limit()
	tooBig := w.Bytes > c.Replicas.Budget() || c.dialect == Redis && len(c.Target.Successors()) > 0 && w.Bytes > max(2*safe, 4<<20)
	if tooBig && c.policy != Always {
		reason := fmt.Sprintf("%s is too big for the replicas of %s to keep up with a job", phrase.Slots(w.Slots), c.Target)
		return moved, method.Obstacle{Slots: w.Slots, Reason: reason}
	}
	if err := cmp.Or(c.limiter.Wait(c.Interrupt, w.Bytes), c.Replicas.CatchUp(c.Interrupt)); c.Interrupt.Err() != nil {
		return moved, method.Retry(context.Cause(c.Interrupt))
	} else if err != nil {
		return moved, err
	}
	defer c.intake.measure(ctx, c.Target, w.Bytes, c.senders())()
	err = c.runJob(ctx, w)
	switch failure, failed := errors.AsType[*FailedError](err); {
	case err == nil:
		c.Received.NoteJob(ctx, c.Target, w.Slots)
		c.Report.Carried(int(slotstats.Total(slotstats.Within(c.Counts, w.Slots))))
		_ = c.Replicas.CatchUp(c.Interrupt) // the next job, or the last check, meets a failure again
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
	c.failures.Store(jobTries) // a job that ended first would lose those keys
	return c.afterFailure(fmt.Errorf("the atomic migration of %s from %s to %s was cancelled, and its keys stay on the source: %w, as its log shows",
		phrase.Slots(w.Slots), c.Source, c.Target, err))
}

// afterFailure tries again, since a failure can be a matter of chance: a Valkey source with I/O
// threads garbles some jobs. It then leaves the rest of the route to the next method, if that is allowed.
func (c carrier) afterFailure(failure error) error {
	switch {
	case c.failures.Add(1) < jobTries:
		return method.Retry(failure)
	case c.policy != Always:
		return method.Obstacle{Slots: c.Slots, Failed: true, Reason: failure.Error()}
	}
	return method.Fatal(failure)
}
