package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
