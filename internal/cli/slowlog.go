package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

func (a *app) newSlowlogCommand() *cobra.Command {
	count := 20
	cmd := &cobra.Command{
		Use:   "slowlog ADDR",
		Short: "Show the slow commands of all nodes",
		Long: `Merges the slow logs of all masters and replicas, newest first. Times come from
each node's own clock. Passwords are masked.

At a terminal, long commands are shortened to fit; --verbose prints all that the
server kept. It exits 1 if a node's log could not be read.`,
		Example: `  rcm slowlog 10.0.0.1:6379
  rcm slowlog 10.0.0.1:6379 --count 500 --json`,
		RunE: a.observing(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			logs, err := c.ReadSlowLogs(ctx, count+1) // one more shows whether there are older entries
			if err != nil {
				return err
			}
			result := view.NewSlowlog(logs, count)
			if a.console.Result(result); result.More {
				a.console.Notef("There are older entries; raise --count to see them.")
			}
			if len(result.Failed) == 0 {
				return nil
			}
			heading := fmt.Sprintf("could not read the slow log of %d of %s:", len(result.Failed), phrase.Count(len(logs), "node"))
			return advice.List(heading, result.Failed).Err(nil)
		}),
	}
	cmd.Flags().Var(usage.Positive(&count), "count", "show the newest `N` entries")
	return cmd
}
