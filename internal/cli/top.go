package cli

import (
	"context"
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/inspect/top"
	"github.com/rcm-cli/rcm/internal/ops"
)

// Each sample costs every node a CLUSTER NODES and an INFO.
const shortestTopInterval = 100 * time.Millisecond

func (a *app) newTopCommand() *cobra.Command {
	interval := time.Second
	cmd := &cobra.Command{
		Use:   "top ADDR",
		Short: "Watch the load on each node",
		Long: `Shows operations, network traffic, memory against its limit, hit rate, clients,
evictions and replication lag for each node, and any move under way. The arrow
keys scroll, and q quits.

Rates are measured between two readings, --interval apart. In a pipe or with
--json, it takes two readings, prints one sample and ends. A figure that is not
known is "-", or null in JSON.

It exits 0 even if nodes are down. Use 'rcm check' for a verdict.`,
		Example: `  rcm top 10.0.0.1:6379
  rcm top 10.0.0.1:6379 --interval 10s --json`,
		PreRunE: func(*cobra.Command, []string) error {
			if interval < shortestTopInterval {
				return usage.Errorf("--interval must be at least %v, to keep the load on the nodes low", shortestTopInterval)
			}
			return nil
		},
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, _ []string) error {
			ctx, stop := context.WithCancel(ctx)
			defer stop()
			samples, err := c.Samples(ctx, interval)
			if err != nil {
				return err
			}
			if !a.console.HasScreen() {
				readings := 0
				for sample := range samples {
					if readings++; readings == 2 {
						a.console.Result(view.NewTop(sample, interval))
						return nil
					}
				}
				return context.Cause(ctx)
			}
			err = a.console.FullScreen(ctx, func(show func(console.ScreenView) bool) {
				samples(func(sample top.Sample) bool { return show(view.NewTop(sample, interval)) })
			})
			if errors.Is(err, console.ErrInterrupted) {
				return shownError{err} // Ctrl-C is an ordinary way to leave
			}
			return err
		}),
	}
	cmd.Flags().Var(usage.Seconds(&interval), "interval", "the time between two readings")
	return cmd
}
