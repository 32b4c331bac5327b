package cli

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/backup"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

func (a *app) newBackupCommand() *cobra.Command {
	o := backup.Options{Timeout: defaultTransferTimeout}
	cmd := &cobra.Command{
		Use:   "backup ADDR DIR",
		Short: "Save a snapshot of every shard",
		Long: `Fetches an RDB file of every shard at once, and writes them to DIR with
redis-cli's nodes.json and a manifest of checksums. The files appear only when
all are whole. A backup that is already in DIR moves to DIR/earlier-TIME.

Each master forks to make its snapshot, as it does for a new replica. With
--from-replicas, a replica that has caught up with it forks instead.
While slots move, the backup waits for up to --timeout. A backup that would
lack keys is refused.`,
		Example: `  rcm backup 10.0.0.1:7001 /backups/monday
  rcm backup 10.0.0.1:7001 "/backups/$(date +%F)" --quiet
  rcm backup 10.0.0.1:7001 /backups --from-replicas --keep 7`,
		PreRunE: func(_ *cobra.Command, args []string) error {
			if o.Dir = args[1]; o.Dir == "" {
				return usage.Errorf("DIR is empty")
			}
			return nil
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			err := a.change(ctx, noLock, func() (proposal, error) { return proposeBackup(ctx, c, o) })
			if is[*risk.Error](err) && !is[ops.NoBackupError](err) {
				return ops.NoBackupError{Err: err}
			}
			return err
		}),
	}
	cmd.Flags().BoolVar(&o.FromReplicas, "from-replicas", false, "fork a replica of each shard, and no master")
	cmd.Flags().Var(usage.Positive(&o.Keep), "keep", "keep only the newest `N` of rcm's backups in DIR")
	cmd.Flags().Var(usage.ByteRate(&o.Rate), "rate", "limit to `BYTES` a second, such as 20MB")
	cmd.Flags().Var(usage.Milliseconds(&o.Timeout), "timeout", "wait for a move or a node: `MS`, or such as 90s")
	registerRisks(cmd.Flags(), risk.Partial)
	return cmd
}

func proposeBackup(ctx context.Context, c *ops.Cluster, o backup.Options) (proposal, error) {
	plan, err := c.PlanBackup(ctx, o)
	if err != nil {
		return proposal{}, err
	}
	review := ops.Review{Risks: plan.Risks, Harmless: true}
	return proposal{Review: review, plan: view.BackupPlanOf(plan.Plan), question: "Make a partial backup?", run: func() (view.View, error) {
		result, err := plan.Run(ctx)
		if err != nil {
			return nil, ops.NoBackupError{Err: err}
		}
		removed, err := plan.Prune(ctx)
		return view.BackupResultOf(plan, result, removed), err
	}}, nil
}

func (a *app) newRestoreCommand() *cobra.Command {
	f := &transferFlags{TransferOptions: &a.options.Transfer}
	cmd := &cobra.Command{
		Use:   "restore ADDR DIR",
		Short: "Load a backup into a cluster of any shape",
		Long: `Verifies the backup in DIR, which rcm or redis-cli made, and copies its keys and
function libraries into the cluster. Each RDB file is read by a temporary local
server, so a redis-server or valkey-server as new as the backup must be at hand.
--dry-run loads every file too, and fails if that server cannot.

Keys that are not in the backup stay. A key that the cluster has with another
value stops the restore, unless --replace or --skip-existing is given. A restore
that stopped can be run again.`,
		Example: `  rcm restore 10.0.0.1:7001 /backups/monday --verify
  rcm restore 10.0.0.1:7001 /backups/monday --match 'user:42:*' --replace
  rcm restore 10.0.0.1:7001 /backups/monday --dry-run   # only test the files`,
		RunE: func(cmd *cobra.Command, args []string) error { return a.restore(cmd, args, f) },
	}
	f.register(cmd.Flags())
	return cmd
}

// restore verifies the backup first, so that nobody is asked for a password in vain.
func (a *app) restore(cmd *cobra.Command, args []string, f *transferFlags) error {
	f.finish(cmd.Flags())
	binary, err := sandbox.FindServer(f.server)
	if err != nil {
		return err
	}
	src, err := source.OpenBackup(a.traced(cmd.Context()), binary, args[1])
	if err != nil {
		return err
	}
	defer src.Close()
	return a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error {
		err := c.ObserveOwners(ctx, *f.TransferOptions)
		if err == nil && a.console.DryRun {
			a.console.Notef("Loading each file into a temporary server.")
			err = src.TryLoading(ctx)
		}
		if err != nil {
			return err
		}
		return a.transfer(ctx, c, src, *f.TransferOptions)
	})(cmd, args)
}

const defaultTransferTimeout = time.Minute

type transferFlags struct {
	*ops.TransferOptions
	replace, skip bool
	database      int
	server        string
}

func (f *transferFlags) register(flags *pflag.FlagSet) {
	f.Timeout = defaultTransferTimeout
	flags.BoolVar(&f.replace, "replace", false, "overwrite keys that exist with another value")
	flags.BoolVar(&f.skip, "skip-existing", false, "keep keys that exist with another value")
	flags.BoolVar(&f.Verify, "verify", false, "compare both sides by content")
	registerPatterns(flags, &f.Patterns)
	flags.Var(usage.Whole(&f.database), "db", "take only database `N`")
	flags.Var(usage.ByteRate(&f.Rate), "rate", "limit to `BYTES` a second, such as 20MB")
	flags.Var(usage.Milliseconds(&f.Timeout), "timeout", "wait for a silent server: `MS`, or such as 90s")
	flags.StringVar(&f.server, "server", "", "`PATH` of the server that loads RDB and AOF files")
	registerRisks(flags, risk.DataLoss, risk.Eviction, risk.Partial)
}

// finish sets the options that no flag sets by itself.
func (f *transferFlags) finish(flags *pflag.FlagSet) {
	switch f.Existing = transfer.Stop; {
	case f.replace:
		f.Existing = transfer.Replace
	case f.skip:
		f.Existing = transfer.Skip
	}
	if flags.Changed("db") {
		f.Database = &f.database
	}
}

func (a *app) transfer(ctx context.Context, c *ops.Cluster, src *source.Source, o ops.TransferOptions) error {
	return a.change(ctx, noLock, func() (proposal, error) {
		copying, err := c.PlanTransfer(ctx, src, o)
		if err != nil {
			return proposal{}, err
		}
		review, plan := ops.Review{Risks: copying.Risks}, view.TransferPlanOf(copying.Plan, c.Snapshot.Entry)
		return proposal{Review: review, plan: plan, question: plan.Verb() + " these keys?", run: func() (view.View, error) {
			start := time.Now()
			report, err := copying.Run(ctx)
			return view.TransferResultOf(report, o.Options, time.Since(start)), a.transferError(report, err)
		}}, nil
	})
}

func (a *app) transferError(report transfer.Report, err error) error {
	switch conflict, isConflict := errors.AsType[*transfer.ConflictError](err); {
	case isConflict:
		return fmt.Errorf("%w; run again with --replace or --skip-existing", conflict)
	case is[layout.HistoryError](err):
		return fmt.Errorf("%w; what was copied stays, and may be newer than what the source has now", err)
	case err != nil:
		return fmt.Errorf("%w; what was copied stays, and the same command carries on from there", err)
	case report.Mismatched:
		return errors.New("the target does not hold all that the source does; see the list of problems")
	}
	return a.consent.Require(report.Gaps()...)
}
