package cli

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

func (a *app) newConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config",
		Short: "Show or change settings on every node",
		Example: `  rcm config get 10.0.0.1:6379 'maxmemory*'
  rcm config set 10.0.0.1:6379 maxmemory=4gb --save`,
	}
	cmd.AddCommand(a.newConfigGetCommand(), a.newConfigSetCommand())
	return cmd
}

func (a *app) newConfigGetCommand() *cobra.Command {
	var roles ops.Roles
	cmd := &cobra.Command{
		Use:   "get ADDR [PATTERN]",
		Short: "Show settings, with the nodes grouped by value",
		Long: `Shows the settings whose names match the glob PATTERN, or all of them. Where
nodes differ, it lists each value with its nodes. Secrets are hidden.

It exits 1 if a node does not answer, or if no setting matches.`,
		Example: `  rcm config get 10.0.0.1:6379
  rcm config get 10.0.0.1:6379 'maxmemory*' --only-masters`,
		RunE: a.onCluster(func(ctx context.Context, c *ops.Cluster, args []string) error {
			pattern := "*"
			if len(args) > 1 {
				pattern = strings.ToLower(args[1])
			}
			readings, err := c.ReadSettings(ctx, roles, pattern)
			if err != nil {
				return err
			}
			result := view.ConfigValuesOf(pattern, readings)
			switch a.console.Result(result); {
			case len(result.Failed) > 0:
				err = fmt.Errorf("could not read the settings of %d of %s", len(result.Failed), phrase.Count(len(readings), "node"))
				return errors.Join(context.Cause(ctx), err)
			case len(result.Settings) == 0:
				return fmt.Errorf("no setting matches %.60q", pattern)
			}
			return nil
		}),
	}
	registerRoles(cmd.Flags(), &roles)
	return cmd
}

func (a *app) newConfigSetCommand() *cobra.Command {
	var roles ops.Roles
	var saving saveFlags
	var pairs []settings.Pair
	cmd := &cobra.Command{
		Use:   "set ADDR NAME=VALUE...",
		Short: "Change settings on all nodes or none",
		Long: `Shows the old and new values, tries one replica, and then changes the other
nodes, masters last. It reads each value back. If any node refuses, it puts the
old values back. It refuses a change that would evict keys, stop writes, drop
persistence or cut off clients or nodes, unless that risk is accepted.

Where a node has a config file, choose --save or --no-save; a terminal asks. A
failure to save exits 1. Settings that belong to one node, such as port, are
refused. For passwords, see 'rcm password'.`,
		Example: `  rcm config set 10.0.0.1:6379 maxmemory=4gb maxmemory-policy=allkeys-lru --save
  rcm config set 10.0.0.1:6379 'save=3600 1' --only-replicas --no-save`,
		PreRunE: func(_ *cobra.Command, args []string) (err error) {
			pairs, err = parseSettings(args[1:])
			return err
		},
		RunE: a.changing(func(ctx context.Context, c *ops.Cluster, _ []string) (proposal, error) {
			plan, err := c.PlanSettings(ctx, roles, pairs)
			if err != nil {
				return proposal{}, err
			}
			nodes, _ := roles.Nodes(c.Snapshot) // PlanSettings has found some
			choice, refusal, err := a.chooseSaving(ctx, &saving, settings.WithConfigFile(nodes))
			review, shown := ops.Review{Risks: plan.Risks}, view.ConfigPlanOf(plan, choice)
			return proposal{Review: review, plan: shown, question: "Change these settings?", refusal: refusal, run: func() (view.View, error) {
				result, err := c.ChangeSettings(ctx, plan, !saving.noSave)
				if err != nil {
					return view.ConfigResultOf(result), err
				}
				return nil, a.showSaved(view.ConfigResultOf(result), result.Changes, "add the settings to the server's command line")
			}}, err
		}),
	}
	registerRoles(cmd.Flags(), &roles)
	saving.register(cmd.Flags())
	a.limits.registerSync(cmd.Flags(), "wait for a node's first AOF")
	registerRisks(cmd.Flags(), risk.Eviction, risk.Downtime, risk.DataLoss, risk.Unlocked)
	return cmd
}

func parseSettings(args []string) ([]settings.Pair, error) {
	pairs, err := settings.Parse(args)
	if err != nil {
		return nil, usage.Wrap(err)
	}
	for i, pair := range pairs {
		if pair.Name == nodeTimeout {
			timeout, err := parseNodeTimeout(pair.Value)
			if err != nil {
				return nil, err
			}
			pairs[i].Value = strconv.FormatInt(timeout, 10)
		}
	}
	return pairs, nil
}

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
