package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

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
