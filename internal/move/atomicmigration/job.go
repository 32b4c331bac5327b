// Package atomicmigration drives the atomic slot migrations of Valkey 9 and Redis 8.4,
// which servers run by themselves and CLUSTER NODES does not show.
package atomicmigration

import (
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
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
	byMaster, err := each.Map(s.LiveMasters(), func(master *cluster.Node) ([]Job, error) {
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
