package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
)

func (a *app) newInfoCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "info ADDR",
		Short: "Show the shards, and who owns which slots",
		Long: `Prints each master with its replicas under it, and a map of the 16384 slots.
The short IDs work wherever a NODE is asked for; --verbose prints whole ones.

It exits 0 even if the cluster is broken. Use 'rcm check' for a verdict.`,
		Example: `  rcm info 10.0.0.1:6379
  rcm info 10.0.0.1:6379 --json`,
		RunE: a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			a.console.Result(view.NewInfo(c.CheckTopology(ctx)))
			return nil
		}),
	}
}
