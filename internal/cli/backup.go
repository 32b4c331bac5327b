package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newBackupCommand() *cobra.Command {
	timeout := defaultTransferTimeout
	cmd := &cobra.Command{
		Use:   "backup ADDR DIR",
		Short: "Save a snapshot of every shard",
		Long: `Fetches an RDB file from every master at once, and writes them to DIR with
redis-cli's nodes.json and a manifest of checksums. The files appear only when
all are whole. A backup that is already in DIR moves to DIR/earlier-TIME.

Each master forks to make its snapshot, as it does for a new replica.
While slots move, the backup waits for up to --timeout. A backup that would
lack keys is refused.`,
		Example: `  rcm backup 10.0.0.1:7001 /backups/monday
  rcm backup 10.0.0.1:7001 "/backups/$(date +%F)" --quiet`,
		PreRunE: func(_ *cobra.Command, args []string) error {
			if args[1] == "" {
				return usage.Errorf("DIR is empty")
			}
			return nil
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, args []string) error {
			err := a.change(ctx, noLock, func() (proposal, error) {
				backup, err := c.PlanBackup(ctx, args[1], timeout)
				if err != nil {
					return proposal{}, err
				}
				review := ops.Review{Risks: backup.Risks, Harmless: true}
				return proposal{Review: review, plan: view.BackupPlanOf(backup.Plan), question: "Make a partial backup?", run: func() (view.View, error) {
					result, err := backup.Run(ctx)
					if err != nil {
						return nil, ops.NoBackupError{Err: err}
					}
					return view.BackupResultOf(backup, result), nil
				}}, nil
			})
			if is[*risk.Error](err) && !is[ops.NoBackupError](err) {
				return ops.NoBackupError{Err: err}
			}
			return err
		}),
	}
	cmd.Flags().Var(usage.Milliseconds(&timeout), "timeout", "wait for a move or a node: `MS`, or such as 90s")
	registerRisks(cmd.Flags(), risk.Partial)
	return cmd
}
