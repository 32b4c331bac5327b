package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/server/sandbox"
	"github.com/rcm-cli/rcm/internal/transfer/source"
)

func (a *app) newRestoreCommand() *cobra.Command {
	var f transferFlags
	cmd := &cobra.Command{
		Use:     "restore ADDR DIR",
		GroupID: groupData,
		Short:   "Load a backup into a cluster of any shape",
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error { return a.restore(cmd.Context(), args[0], args[1], &f) },
	}
	f.register(cmd.Flags())
	return cmd
}

func (a *app) restore(ctx context.Context, addr, dir string, f *transferFlags) error {
	options, err := f.options()
	if err != nil {
		return err
	}
	binary, err := sandbox.FindServer(f.server)
	if err != nil {
		return err
	}
	src, err := source.OpenBackup(ctx, binary, dir)
	if err != nil {
		return err
	}
	defer src.Close()
	c, err := a.observeReady(ctx, addr, needsOwners)
	if err != nil {
		return err
	}
	if a.dryRun {
		a.console.Notef("Loading each file into a temporary server.")
		if err := src.TryLoading(ctx); err != nil {
			return err
		}
	}
	return a.transfer(ctx, c, src, options)
}
