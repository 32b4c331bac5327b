package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Each attempt forks a node of every shard.
const maxBackupAttempts = 4

// Backup saves a snapshot of every shard. It takes no lock, so that it holds up no repair.
type Backup struct {
	*backup.Plan
	// Unhealthy means that the cluster has problems. Each has been reported as a warning.
	Unhealthy bool

	cluster *Cluster
	options backup.Options
	waited  time.Duration
}

// NoBackupError says that a backup has failed, and so has left no file.
type NoBackupError struct{ Err error }

func (e NoBackupError) Error() string { return "no backup was made: " + e.Err.Error() }
func (e NoBackupError) Unwrap() error { return e.Err }

func backupNeeds(_ *cluster.Snapshot, n *cluster.Node) bool { return n.IsMaster() }

// PlanBackup plans a backup into a directory, once no slots are moving. The timeout limits all
// waiting for moves together, and each wait for a silent master.
func (c *Cluster) PlanBackup(ctx context.Context, o backup.Options) (*Backup, error) {
	if err := c.observeReady(ctx, backupNeeds); err != nil {
		return nil, err
	}
	b := &Backup{cluster: c, options: o}
	if err := b.plan(ctx, 100*time.Millisecond); err != nil {
		return nil, NoBackupError{err}
	}
	return b, nil
}

func (b *Backup) plan(ctx context.Context, quiet time.Duration) error {
	state, err := b.awaitQuiet(ctx, quiet)
	if err != nil {
		return err
	}
	problems := health.Errors(health.Check(state.Snapshot))
	for _, problem := range problems {
		b.cluster.warn(problem.Message)
	}
	b.Unhealthy = len(problems) > 0
	b.Plan, err = backup.Prepare(ctx, b.cluster.Client, state, b.options, len(problems))
	return err
}

// awaitQuiet returns when nothing has changed for the given time. An open slot needs a second at
// least, to tell a move that another tool drives from one that was abandoned.
func (b *Backup) awaitQuiet(ctx context.Context, quiet time.Duration) (backup.State, error) {
	c, start := b.cluster, time.Now().Add(-b.waited)
	state := backup.ReadState(ctx, c.Client, c.Snapshot)
	for noted := false; ; noted = true {
		earlier, pause := state, quiet
		if slices.ContainsFunc(state.LiveMasters(), func(n *cluster.Node) bool { return !n.View.Open().IsZero() }) {
			pause = max(pause, time.Second)
		}
		if err := cmp.Or(poll.Sleep(ctx, pause), c.awaitReady(ctx, c.waitFor(backupNeeds), nil)); err != nil {
			return state, err
		}
		state, b.waited = backup.ReadState(ctx, c.Client, c.Snapshot), time.Since(start)
		cause := cmp.Or(c.runningMove(ctx), state.ChangeSince(earlier))
		if cause != "" && b.waited > b.options.Timeout {
			return state, fmt.Errorf("the cluster was still changing after %v: %s; run it again when that has ended, or raise --timeout", b.options.Timeout, cause)
		}
		if b.waited < b.options.Timeout/2 {
			cause = cmp.Or(cause, b.worthAwaiting())
		}
		if cause == "" {
			return state, nil
		}
		if !noted {
			c.note(fmt.Sprintf("Waiting for the cluster to settle: %s.", cause))
		}
	}
}

// runningMove describes a move that may show no change for a while, or returns "".
func (c *Cluster) runningMove(ctx context.Context) string {
	if found, _ := holder.Find(ctx, c.Client, c.Snapshot); found.IsMoving() { // without that right, the move's changes still show
		return found.String()
	}
	for _, master := range c.Snapshot.LiveMasters() {
		if compat.InAtomicMigration(master.Info) {
			return fmt.Sprintf("%s is in an atomic slot migration", master)
		}
	}
	return ""
}

// worthAwaiting describes what would make a backup partial or a snapshot late, and may soon end.
// When an attempt has just failed, a dead master may be restarting.
func (b *Backup) worthAwaiting() string {
	s, retrying := b.cluster.Snapshot, b.Plan != nil
	for _, master := range s.Masters() {
		switch {
		case compat.HasChild(master.Info) && !b.options.FromReplicas:
			return fmt.Sprintf("%s is saving in the background", master)
		case !master.Reachable() && !master.Slots.IsZero() && (retrying || slices.ContainsFunc(s.Replicas(master.ID), (*cluster.Node).Reachable)):
			return fmt.Sprintf("%s does not answer, and may come back or be replaced", master)
		}
	}
	return ""
}

// Run starts again if the cluster changes. Each new attempt first waits for twice as long a time without changes.
func (b *Backup) Run(ctx context.Context) (backup.Result, error) {
	c := b.cluster
	defer c.startTask("waiting for the snapshots")()
	for attempt, quiet := 1, time.Second; ; attempt, quiet = attempt+1, 2*quiet {
		result, err := b.Take(ctx, c.Client, func(bytes int64) { c.Report(BackupProgress(bytes)) })
		if result.Spread > backup.MaxSpread {
			c.warnf("the snapshots are %s apart; each has all writes that were acknowledged before the backup began", phrase.Duration(result.Spread))
		}
		if !errors.Is(err, backup.ErrChanged) {
			return result, err
		}
		if attempt == maxBackupAttempts || b.waited > b.options.Timeout {
			return result, fmt.Errorf("%w; run it again when the cluster has settled", err)
		}
		c.note(fmt.Sprintf("Starting again: %v.", err))
		if err := c.awaitReady(ctx, c.waitFor(backupNeeds), nil); err != nil {
			return result, err
		}
		if err := b.plan(ctx, quiet); err != nil {
			return result, err
		}
		if err := c.Consent.Require(b.Risks...); err != nil {
			return result, err
		}
	}
}
