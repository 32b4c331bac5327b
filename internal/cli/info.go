package cli

import (
	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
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
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			c, err := a.observe(cmd.Context(), args[0])
			if err == nil {
				a.console.Result(ui.NewInfo(c.CheckTopology(cmd.Context())))
			}
			return err
		},
	}
}
