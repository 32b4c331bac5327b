package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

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
