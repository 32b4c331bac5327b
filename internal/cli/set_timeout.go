package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

const (
	nodeTimeout      = "cluster-node-timeout"
	leastNodeTimeout = 100 // milliseconds
)

func (a *app) newSetTimeoutCommand() *cobra.Command {
	var saving saveFlags
	var timeout int64
	cmd := &cobra.Command{
		Use:   "set-timeout ADDR MS",
		Short: "Set cluster-node-timeout on every node",
		Long: `Sets how many milliseconds a node may stay silent before its peers count it as
failed, and saves that in each node's config file. Where a node has a password
or an added module, choose --save or --no-save; a terminal asks.

A node that runs without a config file keeps the value until it restarts, which
is a warning. Any other failure to set or save it exits 1.`,
		Example: `  rcm set-timeout 10.0.0.1:6379 5000
  rcm set-timeout 10.0.0.1:6379 15s --no-save`,
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			timeout, err = parseNodeTimeout(args[1])
			return err
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			// There is no lock, and no node must answer, since the timeout may have to change during a fault.
			if err := c.Observe(ctx, nil); err != nil {
				return proposal{}, err
			}
			pair := settings.Pair{Name: nodeTimeout, Value: strconv.FormatInt(timeout, 10)}
			old := settings.Survey(ctx, c.Client, c.Snapshot.Nodes, []settings.Pair{pair})
			risks, err := settings.Gate([]settings.Pair{pair}, old)
			if err != nil {
				return proposal{}, err
			}
			choice, refusal, err := a.chooseSaving(ctx, &saving, settings.WithPasswordOrModule(old))
			review, plan := ops.Review{Risks: risks}, view.TimeoutPlan{Milliseconds: timeout, Nodes: view.NodesOf(c.Snapshot.Nodes), Saving: choice}
			return proposal{Review: review, plan: plan, question: "Set this timeout?", routine: true, refusal: refusal, run: func() (view.View, error) {
				changes := settings.SetEach(ctx, c.Client, c.Snapshot.Nodes, pair, c.Saving(!saving.noSave))
				a.console.Result(view.NewTimeoutResult(timeout, changes))
				return nil, a.judgeTimeout(ctx, timeout, changes)
			}}, err
		}),
	}
	saving.register(cmd.Flags())
	registerRisks(cmd.Flags(), risk.Downtime)
	return cmd
}

func parseNodeTimeout(value string) (int64, error) {
	var timeout time.Duration
	err := usage.Milliseconds(&timeout).Set(value)
	// Servers multiply the timeout, so one near the limit of 64 bits overflows.
	count := timeout.Milliseconds()
	if err != nil || count < leastNodeTimeout || count > math.MaxInt32 {
		return 0, usage.Errorf("%.40q is no timeout; write a whole number of milliseconds from %d to %d, or give a unit as in 15s", value, leastNodeTimeout, math.MaxInt32)
	}
	return count, nil
}

func (a *app) judgeTimeout(ctx context.Context, milliseconds int64, changes []settings.Change) error {
	if fileless := settings.With(changes, settings.NoConfigFile); len(fileless) > 0 {
		a.console.Warnf("there is no config file on %s, where a restart undoes this; add --cluster-node-timeout %d to the server's command line",
			phrase.List(fileless), milliseconds)
	}
	if failed := settings.With(changes, settings.NotSet, settings.NotSaved); len(failed) > 0 {
		return errors.Join(context.Cause(ctx), fmt.Errorf("the timeout is not set and saved on %s; mend the cause and run this again", phrase.List(failed)))
	}
	return nil
}
