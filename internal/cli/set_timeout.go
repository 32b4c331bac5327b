package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/settings"
	"github.com/rcm-cli/rcm/internal/ui"
)

const leastNodeTimeout = 100 // milliseconds

func (a *app) newSetTimeoutCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "set-timeout ADDR MS",
		Short: "Set cluster-node-timeout on every node",
		Long: `Sets how many milliseconds a node may stay silent before its peers count it as
failed, and saves that in each node's config file.

A node that runs without a config file keeps the value until it restarts, which
is a warning. Any other failure to set or save it exits 1.`,
		Example: `  rcm set-timeout 10.0.0.1:6379 5000
  rcm set-timeout 10.0.0.1:6379 15s`,
		GroupID: groupNodes,
		Args:    argsAsInUse,
		RunE:    func(cmd *cobra.Command, args []string) error { return a.setTimeout(cmd.Context(), args[0], args[1]) },
	}
}

func parseNodeTimeout(value string) (int64, error) {
	var timeout milliseconds
	err := timeout.Set(value)
	// Servers multiply the timeout, so one near the limit of 64 bits overflows.
	count := time.Duration(timeout).Milliseconds()
	if err != nil || count < leastNodeTimeout || count > math.MaxInt32 {
		return 0, usagef("%.40q is no timeout; write a whole number of milliseconds from %d to %d, or give a unit as in 15s", value, leastNodeTimeout, math.MaxInt32)
	}
	return count, nil
}

func (a *app) setTimeout(ctx context.Context, addr, value string) error {
	milliseconds, err := parseNodeTimeout(value)
	if err != nil {
		return err
	}
	c, err := a.open(ctx, addr)
	if err == nil {
		err = c.Observe(ctx, nodestate.Wait{})
	}
	if err != nil {
		return err
	}
	if a.dryRun {
		_, err := a.approve(ctx, ui.TimeoutPlan{Milliseconds: milliseconds, Nodes: ui.NodesOf(c.Snapshot.Nodes)}, ui.Question{})
		return err
	}

	changes := c.SetNodeTimeout(ctx, milliseconds)
	a.console.Result(ui.NewTimeoutResult(milliseconds, changes))
	if fileless := settings.With(changes, settings.NoConfigFile); len(fileless) > 0 {
		a.console.Warnf("there is no config file on %s, where a restart undoes this; add --cluster-node-timeout %d to the server's command line",
			phrase.List(fileless), milliseconds)
	}
	if failed := settings.With(changes, settings.NotSet, settings.NotSaved); len(failed) > 0 {
		return errors.Join(context.Cause(ctx), fmt.Errorf("the timeout is not set and saved on %s; mend the cause and run this again", phrase.List(failed)))
	}
	return nil
}
