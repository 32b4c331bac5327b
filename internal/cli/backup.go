package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newBackupCommand() *cobra.Command {
	var timeout milliseconds
	cmd := &cobra.Command{
		Use:     "backup ADDR DIR",
		GroupID: groupData,
		Short:   "Save a snapshot of every shard",
		Long: `Fetches an RDB file from every master at once, and writes them to DIR with
redis-cli's nodes.json and a manifest of checksums. The files appear only when
all are whole. A backup that is already in DIR moves to DIR/earlier-TIME.

Each master forks to make its snapshot, as it does for a new replica.
While slots move, the backup waits for up to --timeout. A backup that would
lack keys is refused.`,
		Example: `  rcm backup 10.0.0.1:7001 /backups/monday
  rcm backup 10.0.0.1:7001 "/backups/$(date +%F)" --quiet`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.backup(cmd.Context(), args[0], args[1], time.Duration(timeout))
		},
	}
	registerTransferTimeout(cmd.Flags(), &timeout)
	cmd.Flags().Lookup("timeout").Usage = "wait for a move or a node: `MS`, or such as 90s"
	registerRisks(cmd.Flags(), risk.Partial)
	return cmd
}

func (a *app) backup(ctx context.Context, addr, dir string, timeout time.Duration) error {
	if dir == "" {
		return usagef("DIR is empty")
	}
	c, err := a.observeReady(ctx, addr, ops.BackupNeeds)
	if err != nil {
		return err
	}
	a.console.Show(ui.ClassicCheck{Snapshot: c.Snapshot, Listing: true})
	plan, err := c.PlanBackup(ctx, dir, timeout)
	if err != nil {
		return backupError(err)
	}
	// A backup changes nothing in the cluster, so only a risk is worth a question.
	a.yes = a.yes || a.consent.Require(plan.Risks...) == nil
	if proceed, err := a.approve(ctx, ui.BackupPlanOf(plan.Plan), ui.Question{Text: "Make a partial backup?"}, plan.Risks...); is[*risk.Error](err) {
		return backupError(err)
	} else if !proceed {
		return err
	}
	result, err := plan.Run(ctx)
	if err != nil {
		return backupError(err)
	}
	a.console.Result(ui.BackupResultOf(plan.Plan, result, plan.Unhealthy))
	return nil
}

func backupError(err error) error {
	return inClassic(fmt.Errorf("no backup was made: %w", err), "[ERR] %v\n[ERR] Failed to back cluster!", err)
}
