package atomicmigration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// Timeout bounds the wait for a job. Servers give no measure of its progress.
	Timeout = 30 * time.Minute

	shortestPoll, longestPoll = 5 * time.Millisecond, 100 * time.Millisecond
)

// Order is a job to run.
type Order struct {
	Dialect        Dialect
	Source, Target Doer
	TargetID       cluster.NodeID
	Slots          cluster.SlotSet
	// Guard, if set, is called while the job runs. An error cancels the job.
	Guard func() error
}

// FailedError holds a server's reason for refusing a job or giving it up. The
// slots may have moved all the same.
type FailedError struct{ Reason string }

func (e *FailedError) Error() string { return "the atomic migration failed: " + e.Reason }

// Run starts the job and waits until both ends call it done. If it fails, or
// ctx ends, the job is cancelled, so that no server goes on trying.
func (o Order) Run(ctx context.Context) error {
	driver, _ := o.ends()
	// Valkey gives no ID, so the job is whichever is new.
	earlier, err := o.Dialect.List(ctx, driver)
	if err != nil {
		return err
	}
	isOurs := func(job Job) bool {
		return job.Slots.Equal(o.Slots) && !slices.ContainsFunc(earlier, func(old Job) bool { return old.ID == job.ID })
	}
	uncancelled := context.WithoutCancel(ctx)
	err = driver.Do(uncancelled, o.startCommand()...).Err
	if refusal, ok := errors.AsType[cluster.Refusal](err); ok {
		return &FailedError{refusal.Error()}
	}
	if err == nil {
		ctx, cancel := context.WithTimeoutCause(ctx, Timeout, &FailedError{fmt.Sprint("it did not end within ", Timeout)})
		defer cancel()
		if err = o.await(ctx, isOurs); err == nil {
			return nil
		}
	}
	if _, isUrgent := errors.AsType[guardError](err); !isUrgent && o.Dialect == Valkey {
		o.awaitHandover(uncancelled, isOurs)
	}
	return errors.Join(err, o.cancel(uncancelled, isOurs))
}

// guardError is a reason to cancel a job at any stage.
type guardError struct{ error }

func (e guardError) Unwrap() error { return e.error }

// awaitHandover lets a Valkey job finish if it has sent its snapshot. If it were cancelled just
// as the target takes the slots, the source would accept writes to them and then drop those.
func (o Order) awaitHandover(ctx context.Context, isOurs func(Job) bool) {
	// The server ends a pause by itself, within this time at its default settings.
	maxWait := map[string]time.Duration{
		"replicating": 2 * time.Second, "waiting-to-pause": 2 * time.Second, "failover-paused": 15 * time.Second, "failover-granted": 15 * time.Second,
	}
	_ = poll.Schedule{Interval: shortestPoll}.Retry(ctx, func(waited time.Duration) (bool, error) { // the job is cancelled next in any case
		job, _, _ := o.find(ctx, o.Source, isOurs)
		return waited < maxWait[job.Stage], nil
	})
}

// ends returns the end that takes the commands, and the other one.
func (o Order) ends() (driver, follower Doer) {
	if o.Dialect == Valkey {
		return o.Source, o.Target
	}
	return o.Target, o.Source
}

func (o Order) startCommand() cluster.Command {
	bounds := list.FlatMap(o.Slots.Ranges(), func(r cluster.SlotRange) []string { return []string{fmt.Sprint(int(r.First)), fmt.Sprint(int(r.Last))} })
	if o.Dialect == Valkey {
		return slices.Concat([]string{"CLUSTER", "MIGRATESLOTS", "SLOTSRANGE"}, bounds, []string{"NODE", string(o.TargetID)})
	}
	return append(cluster.Command{"CLUSTER", "MIGRATION", "IMPORT"}, bounds...)
}

func (o Order) find(ctx context.Context, node Doer, matches func(Job) bool) (job Job, found bool, err error) {
	jobs, err := o.Dialect.List(ctx, node)
	job, found = list.Find(jobs, matches) // after an error there are none
	return job, found, err
}

func (o Order) await(ctx context.Context, isOurs func(Job) bool) error {
	driver, follower := o.ends()
	return poll.Schedule{Interval: shortestPoll, MaxInterval: longestPoll}.Retry(ctx, func(time.Duration) (bool, error) {
		job, found, err := o.find(ctx, driver, isOurs)
		if !found {
			return false, cmp.Or[error](err, &FailedError{"the server no longer knows the job"})
		}
		// The other end is asked every time, since Redis waits forever for a source that hangs.
		other, _, err := o.find(ctx, follower, func(j Job) bool { return j.ID == job.ID })
		switch {
		case job.State != Running && job.State != Succeeded:
			return false, &FailedError{reasonOf(job, other)}
		case err != nil || job.State == Succeeded && (other.ID == "" || !other.Active()):
			return false, err
		case o.Guard != nil:
			if err := o.Guard(); cluster.Transient(err) {
				return false, err
			} else if err != nil {
				return false, guardError{err}
			}
		}
		return true, nil
	})
}

// reasonOf uses both ends, since one often knows only that the other hung up.
func reasonOf(job, other Job) string {
	reason := cmp.Or(job.Message, job.Stage)
	if other.Message != "" && other.Message != job.Message {
		reason += " (the other node says: " + other.Message + ")"
	}
	return reason
}

func (o Order) cancel(ctx context.Context, isOurs func(Job) bool) error {
	driver, follower := o.ends()
	err := o.cancelOn(ctx, driver, func(job Job) bool { return isOurs(job) && job.Active() })
	if o.Dialect == Redis {
		// Until it is cancelled there too, a job that failed bars SETSLOT on its source.
		err = cmp.Or(err, o.cancelOn(ctx, follower, func(job Job) bool { return isOurs(job) && job.State != Succeeded }))
	}
	return err
}

func (o Order) cancelOn(ctx context.Context, node Doer, matches func(Job) bool) error {
	job, found, err := o.find(ctx, node, matches)
	if !found {
		return err
	}
	if err := node.Do(ctx, job.CancelCommand()...).Err; !compat.Is(err, compat.NoMigration) {
		return err
	}
	return nil
}

// Driver returns the node that takes the commands for the job.
func (j Job) Driver() cluster.NodeID {
	if j.Dialect == Valkey {
		return j.Source
	}
	return j.Target
}

// CancelCommand returns the command that cancels the job on its driver. On Valkey
// it cancels every export of that node.
func (j Job) CancelCommand() cluster.Command {
	if j.Dialect == Valkey {
		return cluster.Command{"CLUSTER", "CANCELSLOTMIGRATIONS"}
	}
	return cluster.Command{"CLUSTER", "MIGRATION", "CANCEL", "ID", j.ID}
}
