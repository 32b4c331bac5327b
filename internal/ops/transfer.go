package ops

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/holder"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/internal/transfer/follow"
	"github.com/rcm-cli/rcm/internal/transfer/source"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// TransferOptions say which keys are copied, and how.
type TransferOptions struct {
	transfer.Options
	// HealthyTarget refuses a cluster with any fault in its slots.
	HealthyTarget bool
	// Admit, if set, may refuse the source first.
	Admit func(*source.Source) error
	// Written, if set, is told of each batch that the cluster has confirmed.
	Written func([]transfer.Written)
}

// Transfer copies a source's keys into the cluster once. It takes no lock, so that slots may move meanwhile.
type Transfer struct {
	*transfer.Plan
	written func([]transfer.Written)
	cluster *Cluster
}

// ObserveOwners begins a transfer, which needs only the nodes that own slots.
func (c *Cluster) ObserveOwners(ctx context.Context, o TransferOptions) error {
	err := c.observeReady(ctx, func(_ *cluster.Snapshot, node *cluster.Node) bool { return !node.Slots.IsZero() })
	if err != nil || !o.HealthyTarget {
		return err
	}
	return health.Require(c.Snapshot, health.UnreachableNode, health.FailedNode)
}

// PlanTransfer inspects the source and the cluster.
func (c *Cluster) PlanTransfer(ctx context.Context, src *source.Source, o TransferOptions) (*Transfer, error) {
	if o.Admit != nil {
		if err := o.Admit(src); err != nil {
			return nil, err
		}
	}
	plan, err := transfer.Prepare(ctx, c.Client, c.Snapshot, src, o.Options, c.Consent)
	if err != nil {
		return nil, err
	}
	for _, warning := range src.Warnings {
		c.warn(warning)
	}
	if c.DryRun && o.Verify {
		c.alert("a dry run compares no keys; --verify does that after the copy")
	}
	return &Transfer{plan, o.Written, c}, nil
}

// Run copies the keys. It returns a report even if it fails.
func (t *Transfer) Run(ctx context.Context) (transfer.Report, error) {
	c, secondScan := t.cluster, t.Options.Verify && !t.Options.Move
	defer c.startTask("")()
	return t.Plan.Run(ctx, transfer.Observer{Waiting: c.note, Unconfirmed: c.alert, Written: t.written, Progress: func(counts transfer.Counts) {
		c.Report(TransferProgress{Counts: counts, AllKeys: t.expectedKeys(), SecondScan: secondScan})
	}})
}

// expectedKeys is 0 if nobody knows.
func (t *Transfer) expectedKeys() int64 {
	if keys, known := t.Keys(); known && t.Options.Patterns.IsZero() {
		return keys
	}
	return 0
}

// AskCutover is [follow.Observer.Ask] with a way to read the latest status.
type AskCutover func(ctx context.Context, manual bool, status func() follow.Status) error

// Follow runs a plan that was prepared from the transfer's. It keeps the cluster up to date, and
// returns without an error only after a cutover. ask is used only if the plan is attended.
func (t *Transfer) Follow(ctx context.Context, plan *follow.Plan, ask AskCutover) (follow.Report, error) {
	c := t.cluster
	var latest atomic.Pointer[follow.Status]
	latest.Store(&follow.Status{})
	defer c.startTask("")()
	return plan.Run(ctx, follow.Observer{
		Notice: func(level advice.Level, text advice.Text) { c.Report(Notice{level, text}) },
		Status: func(status follow.Status) {
			latest.Store(&status)
			c.Report(FollowProgress{status, t.expectedKeys()})
		},
		Ask: func(ctx context.Context, manual bool) error {
			c.Report(Ended{})
			defer c.Report(Started{})
			return ask(ctx, manual, func() follow.Status { return *latest.Load() })
		},
	})
}

// Each attempt forks every master.
const maxBackupAttempts = 4

// Backup saves a snapshot of every shard. It takes no lock, so that it holds up no repair.
type Backup struct {
	*backup.Plan
	// Unhealthy means that the cluster has problems. Each has been reported as a warning.
	Unhealthy bool

	cluster         *Cluster
	timeout, waited time.Duration
}

// NoBackupError says that a backup has failed, and so has left no file.
type NoBackupError struct{ Err error }

func (e NoBackupError) Error() string { return "no backup was made: " + e.Err.Error() }
func (e NoBackupError) Unwrap() error { return e.Err }

func backupNeeds(_ *cluster.Snapshot, n *cluster.Node) bool { return n.IsMaster() }

// PlanBackup plans a backup into a directory, once no slots are moving. The timeout limits all
// waiting for moves together, and each wait for a silent master.
func (c *Cluster) PlanBackup(ctx context.Context, dir string, timeout time.Duration) (*Backup, error) {
	if err := c.observeReady(ctx, backupNeeds); err != nil {
		return nil, err
	}
	b := &Backup{cluster: c, timeout: timeout}
	if err := b.plan(ctx, dir, 100*time.Millisecond); err != nil {
		return nil, NoBackupError{err}
	}
	return b, nil
}

func (b *Backup) plan(ctx context.Context, dir string, quiet time.Duration) error {
	state, err := b.awaitQuiet(ctx, quiet)
	if err != nil {
		return err
	}
	problems := health.Errors(health.Check(state.Snapshot))
	for _, problem := range problems {
		b.cluster.warn(problem.Message)
	}
	b.Unhealthy = len(problems) > 0
	b.Plan, err = backup.Prepare(state, dir, len(problems))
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
		if cause != "" && b.waited > b.timeout {
			return state, fmt.Errorf("the cluster was still changing after %v: %s; run it again when that has ended, or raise --timeout", b.timeout, cause)
		}
		if b.waited < b.timeout/2 {
			cause = cmp.Or(cause, worthAwaiting(c.Snapshot, b.Plan != nil))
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
func worthAwaiting(s *cluster.Snapshot, retrying bool) string {
	for _, master := range s.Masters() {
		switch {
		case compat.HasChild(master.Info):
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
		result, err := b.Take(ctx, c.Client, b.timeout, func(bytes int64) { c.Report(BackupProgress(bytes)) })
		if result.Spread > backup.MaxSpread {
			c.warnf("the snapshots are %s apart; each has all writes that were acknowledged before the backup began", phrase.Duration(result.Spread))
		}
		if !errors.Is(err, backup.ErrChanged) {
			return result, err
		}
		if attempt == maxBackupAttempts || b.waited > b.timeout {
			return result, fmt.Errorf("%w; run it again when the cluster has settled", err)
		}
		c.note(fmt.Sprintf("Starting again: %v.", err))
		if err := c.awaitReady(ctx, c.waitFor(backupNeeds), nil); err != nil {
			return result, err
		}
		if err := b.plan(ctx, b.Dir, quiet); err != nil {
			return result, err
		}
		if err := c.Consent.Require(b.Risks...); err != nil {
			return result, err
		}
	}
}
