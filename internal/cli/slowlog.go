package cli

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

func (a *app) newSlowlogCommand() *cobra.Command {
	count := positive(20)
	cmd := &cobra.Command{
		Use:   "slowlog ADDR",
		Short: "Show the slow commands of all nodes",
		Long: `Merges the slow logs of all masters and replicas, newest first. Times come from
each node's own clock. Passwords are masked.

At a terminal, long commands are shortened to fit; --verbose prints all that the
server kept. It exits 1 if a node's log could not be read.`,
		Example: `  rcm slowlog 10.0.0.1:6379
  rcm slowlog 10.0.0.1:6379 --count 500 --json`,
		GroupID: groupInspect,
		Args:    argsAsInUse,
		RunE:    func(cmd *cobra.Command, args []string) error { return a.slowlog(cmd.Context(), args[0], int(count)) },
	}
	cmd.Flags().Var(&count, "count", "show the newest `N` entries")
	return cmd
}

func (a *app) slowlog(ctx context.Context, addr string, count int) error {
	c, err := a.observe(ctx, addr)
	if err != nil {
		return err
	}
	logs, err := c.ReadSlowLogs(ctx, count+1) // one more shows whether there are older entries
	if err != nil {
		return err
	}
	result := ui.NewSlowlog(logs, count)
	a.console.Result(result)
	if result.More {
		a.console.Notef("There are older entries; raise --count to see them.")
	}
	if len(result.Failed) == 0 {
		return nil
	}
	var causes strings.Builder
	for _, node := range result.Failed {
		fmt.Fprintf(&causes, "\n  %s: %s", node, node.Error)
	}
	return fmt.Errorf("could not read the slow log of %d of %s:%s", len(result.Failed), phrase.Count(len(logs), "node"), causes.String())
}
