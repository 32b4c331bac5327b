package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

const (
	nodeTimeout      = "cluster-node-timeout"
	leastNodeTimeout = 100 // milliseconds
)

func (a *app) newSetTimeoutCommand() *cobra.Command {
	var saving saveFlags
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
		GroupID: groupNodes,
		Args:    argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.setTimeout(cmd.Context(), args[0], args[1], &saving)
		},
	}
	saving.register(cmd.Flags())
	registerRisks(cmd.Flags(), risk.Downtime)
	return cmd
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

// setTimeout takes no lock and needs no node, since the timeout may have to change during a fault.
func (a *app) setTimeout(ctx context.Context, addr, value string, saving *saveFlags) error {
	milliseconds, err := parseNodeTimeout(value)
	if err := cmp.Or(err, saving.check()); err != nil {
		return err
	}
	c, err := a.open(ctx, addr)
	if err == nil {
		err = c.Observe(ctx, nodestate.Wait{})
	}
	if err != nil {
		return err
	}
	pair := settings.Pair{Name: nodeTimeout, Value: strconv.FormatInt(milliseconds, 10)}
	old := c.SurveyAll(ctx, pair)
	risks, err := settings.Gate([]settings.Pair{pair}, old)
	if err != nil {
		return err
	}
	p, err := a.withSaveChoice(ctx, saving, settings.WithPasswordOrModule(old), func(choice ui.Saving) proposal {
		return proposal{plan: ui.TimeoutPlan{Milliseconds: milliseconds, Nodes: ui.NodesOf(c.Snapshot.Nodes), Saving: choice}, risks: risks}
	})
	if err != nil {
		return err
	}
	if a.dryRun || len(risks) > 0 {
		if agreed, err := a.approve(ctx, p.plan, ui.Question{Text: "Set this timeout?"}, risks...); !agreed {
			return err
		}
	}
	return a.reportTimeout(ctx, milliseconds, c.SetOnEach(ctx, pair, !saving.noSave))
}

func (a *app) reportTimeout(ctx context.Context, milliseconds int64, changes []settings.Change) error {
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
