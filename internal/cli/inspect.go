package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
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

func (a *app) newLocateCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "locate ADDR KEY...",
		Short: "Show the slot, master and replicas of keys",
		Long: `Prints each key's slot, the hash tag that decides it, and the nodes that serve
it. The keys need not exist. Put "--" before a key that starts with a dash.`,
		Example: `  rcm locate 10.0.0.1:6379 username
  rcm locate 10.0.0.1:6379 '{user:7}:cart' '{user:7}:orders'`,
		RunE: a.observing(func(_ context.Context, c *ops.Cluster, args []string) error {
			s, keys := c.Snapshot, args[1:]
			a.console.Result(view.NewLocations(s, keys))
			if unowned := list.Filter(list.Map(keys, cluster.KeySlot), func(slot cluster.Slot) bool { return s.Owner(slot) == nil }); unowned != nil {
				return advice.Errorf("no master owns %s; run: %s", phrase.Slots(cluster.SlotsOf(unowned...)), advice.Run("fix", s.Entry.Address))
			}
			return nil
		}),
	}
}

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
