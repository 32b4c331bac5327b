// Package atomicmigration drives the atomic slot migrations of Valkey 9 and Redis 8.4,
// which servers run by themselves and CLUSTER NODES does not show.
package atomicmigration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// State is how far a job is, in the terms that both servers share.
type State int

// The states.
const (
	Running State = iota
	Succeeded
	Failed   // and over
	Retrying // it has failed, and Redis tries again until it is cancelled
)

// Job is a migration as one node reports it.
type Job struct {
	Dialect        Dialect
	ID             string
	Source, Target cluster.NodeID // empty on a replica that only tracks the job
	Slots          cluster.SlotSet
	State          State
	Stage          string // the server's own word for the state
	Message        string // why it failed
}

// Active reports whether the job may still move slots.
func (j Job) Active() bool { return j.State == Running || j.State == Retrying }

// Dialect is one server's set of commands.
type Dialect int

// The dialects.
const (
	None   Dialect = iota
	Valkey         // commands go to the source
	Redis          // commands go to the target, and a node takes part in one job at a time
)

// DialectOf returns the dialect that a version may have. Only an answer to
// [Dialect.List] proves that it does.
func DialectOf(version cluster.Version) Dialect {
	switch {
	case compat.MigrateSlots.In(version):
		return Valkey
	case compat.MigrationImport.In(version):
		return Redis
	}
	return None
}

// Doer runs a command on one node, as [cluster.Conn] does.
type Doer interface {
	Do(ctx context.Context, command ...string) cluster.Reply
}

// List returns the jobs that a node knows, with those that are over.
func (d Dialect) List(ctx context.Context, node Doer) ([]Job, error) {
	var reply cluster.Reply
	switch d {
	case None:
	case Valkey:
		reply = node.Do(ctx, "CLUSTER", "GETSLOTMIGRATIONS")
	case Redis:
		reply = node.Do(ctx, "CLUSTER", "MIGRATION", "STATUS", "ALL")
	}
	return list.Map(reply.Items(), d.parse), reply.Err
}

func (d Dialect) parse(item cluster.Reply) Job {
	fields := item.Fields()
	text := func(valkeyName, redisName string) string {
		if d == Valkey {
			return fields[valkeyName].Text()
		}
		return fields[redisName].Text()
	}
	job := Job{
		Dialect: d,
		ID:      text("name", "id"),
		Source:  cluster.NodeID(text("source_node", "source")),
		Target:  cluster.NodeID(text("target_node", "dest")),
		Stage:   fields["state"].Text(),
		Message: text("message", "last_error"),
	}
	// Slots that cannot be read leave the set empty; the job still counts.
	job.Slots, _ = cluster.ParseSlots(strings.Join(strings.Fields(text("slot_ranges", "slots")), ","))
	importing := fields["operation"].Text() == "import"
	switch {
	case job.Stage == "success" || job.Stage == "completed":
		job.State = Succeeded
	case job.Stage == "cancelled" || job.Stage == "canceled":
		job.State = Failed
	case d == Redis && importing && (job.Stage == "failed" || fields["retries"].Int() > 0):
		job.State = Retrying
	case job.Stage == "failed":
		job.State = Failed
	}
	return job
}

// Active returns the jobs that are under way on the reachable masters, once
// each. A node that may not be asked is passed over.
func Active(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) ([]Job, error) {
	byMaster, err := list.MapAtOnce(s.LiveMasters(), func(master *cluster.Node) ([]Job, error) {
		jobs, err := DialectOf(master.Info.Version()).List(ctx, client.Conn(master))
		if cluster.Unavailable(err) {
			return jobs, nil
		}
		return jobs, err
	})
	if err != nil {
		return nil, err
	}
	var active []Job
	for _, job := range slices.Concat(byMaster...) {
		switch i := slices.IndexFunc(active, func(j Job) bool { return j.ID == job.ID }); {
		case job.Active() && i < 0:
			active = append(active, job)
		case job.State == Retrying: // only the target knows
			active[i] = job
		}
	}
	return active, nil
}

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
	if o.Dialect == Valkey && !errors.Is(err, errRejected) { // a handover would lose what was rejected
		o.awaitHandover(uncancelled, isOurs)
	}
	return errors.Join(err, o.cancel(uncancelled, isOurs))
}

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
			reason := cmp.Or(job.Message, job.Stage)
			if other.Message != "" && other.Message != job.Message { // one end often knows only that the other hung up
				reason += " (the other node says: " + other.Message + ")"
			}
			return false, &FailedError{reason}
		case err != nil || job.State == Succeeded && (other.ID == "" || !other.Active()):
			return false, err
		case o.Guard != nil:
			if err := o.Guard(); err != nil {
				return false, err
			}
		}
		return true, nil
	})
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
