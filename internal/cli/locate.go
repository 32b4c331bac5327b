package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/support/advice"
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
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE:    func(cmd *cobra.Command, args []string) error { return a.locate(cmd.Context(), args[0], args[1:]) },
	}
}

func (a *app) locate(ctx context.Context, addr string, keys []string) error {
	c, err := a.observe(ctx, addr)
	if err != nil {
		return err
	}
	result := ui.NewLocations(c.Snapshot, keys)
	a.console.Result(result)
	var unowned []cluster.Slot
	for _, key := range result.Keys {
		if key.Master == nil {
			unowned = append(unowned, key.Slot)
		}
	}
	if unowned != nil {
		return advice.Errorf("no master owns %s; run: %s", phrase.Slots(cluster.SlotsOf(unowned...)), advice.Run("fix", c.Snapshot.Entry.Address))
	}
	return nil
}
