package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// roleFlags choose nodes by their role.
type roleFlags struct{ onlyMasters, onlyReplicas bool }

func (f *roleFlags) register(flags *pflag.FlagSet) {
	flags.BoolVar(&f.onlyMasters, "only-masters", false, "leave out the replicas")
	flags.BoolVar(&f.onlyReplicas, "only-replicas", false, "leave out the masters")
}

func (f roleFlags) check() error {
	if f.onlyMasters && f.onlyReplicas {
		return usagef("--only-masters and --only-replicas exclude each other")
	}
	return nil
}

func (f roleFlags) needs(_ *cluster.Snapshot, n *cluster.Node) bool {
	return (!f.onlyMasters || n.IsMaster()) && (!f.onlyReplicas || n.IsReplica())
}

func (f roleFlags) choose(s *cluster.Snapshot) ([]*cluster.Node, error) {
	nodes := s.Filter(func(n *cluster.Node) bool { return f.needs(s, n) })
	if len(nodes) == 0 {
		return nil, errors.New("the cluster has no node in that role")
	}
	return nodes, nil
}

func (a *app) newConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "config",
		GroupID: groupNodes,
		Short:   "Show or change settings on every node",
		Example: `  rcm config get 10.0.0.1:6379 'maxmemory*'
  rcm config set 10.0.0.1:6379 maxmemory=4gb --save`,
		Args: subcommandsOnly,
		RunE: showHelp,
	}
	cmd.AddCommand(a.newConfigGetCommand(), a.newConfigSetCommand())
	return cmd
}

func (a *app) newConfigGetCommand() *cobra.Command {
	var roles roleFlags
	cmd := &cobra.Command{
		Use:   "get ADDR [PATTERN]",
		Short: "Show settings, with the nodes grouped by value",
		Long: `Shows the settings whose names match the glob PATTERN, or all of them. Where
nodes differ, it lists each value with its nodes. Secrets are hidden.

It exits 1 if a node does not answer, or if no setting matches.`,
		Example: `  rcm config get 10.0.0.1:6379
  rcm config get 10.0.0.1:6379 'maxmemory*' --only-masters`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			pattern := "*"
			if len(args) > 1 {
				pattern = strings.ToLower(args[1])
			}
			return a.configGet(cmd.Context(), args[0], pattern, roles)
		},
	}
	roles.register(cmd.Flags())
	return cmd
}

func (a *app) configGet(ctx context.Context, addr, pattern string, roles roleFlags) error {
	if err := roles.check(); err != nil {
		return err
	}
	c, err := a.open(ctx, addr)
	if err == nil {
		err = c.Observe(ctx, nodestate.Wait{Needs: roles.needs})
	}
	if err != nil {
		return err
	}
	nodes, err := roles.choose(c.Snapshot)
	if err != nil {
		return err
	}
	view := ui.ConfigValuesOf(pattern, c.ReadSettings(ctx, nodes, pattern))
	a.console.Result(view)
	switch {
	case len(view.Failed) > 0:
		return errors.Join(context.Cause(ctx), fmt.Errorf("could not read the settings of %d of %s", len(view.Failed), phrase.Count(len(nodes), "node")))
	case len(view.Settings) == 0:
		return fmt.Errorf("no setting matches %.60q", pattern)
	}
	return nil
}

func (a *app) newConfigSetCommand() *cobra.Command {
	var roles roleFlags
	var saving saveFlags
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
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.configSet(cmd.Context(), args[0], args[1:], roles, &saving)
		},
	}
	roles.register(cmd.Flags())
	saving.register(cmd.Flags())
	a.limits.sync = seconds(membership.DefaultSyncTimeout)
	cmd.Flags().Var(&a.limits.sync, "sync-timeout", "wait for a node's first AOF")
	registerRisks(cmd.Flags(), risk.Eviction, risk.Downtime, risk.DataLoss)
	return cmd
}

func (a *app) configSet(ctx context.Context, addr string, args []string, roles roleFlags, saving *saveFlags) error {
	pairs, err := parseSettings(args)
	if err := cmp.Or(err, roles.check(), saving.check()); err != nil {
		return err
	}
	return a.change(ctx, addr, roles.needs, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeSettings(ctx, c, pairs, roles, saving)
	})
}

func (a *app) proposeSettings(ctx context.Context, c *ops.Cluster, pairs []settings.Pair, roles roleFlags, saving *saveFlags) (proposal, error) {
	nodes, err := roles.choose(c.Snapshot)
	if err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanSettings(ctx, nodes, pairs)
	if is[settings.UnknownError](err) {
		return proposal{}, usageError{err}
	} else if err != nil {
		return proposal{}, err
	}
	return a.withSaveChoice(ctx, saving, settings.WithConfigFile(nodes), func(choice ui.Saving) proposal {
		return proposal{plan: ui.ConfigPlanOf(plan, choice), risks: plan.Risks, question: ui.Question{Text: "Change these settings?"}, run: func() error {
			result, err := c.ChangeSettings(ctx, plan, !saving.noSave)
			if a.console.Result(ui.ConfigResultOf(result)); err != nil {
				return err
			}
			return a.reportUnsaved(result.Changes, "add the settings to the server's command line")
		}}
	})
}

func parseSettings(args []string) ([]settings.Pair, error) {
	pairs, err := settings.Parse(args)
	if err != nil {
		return nil, usageError{err}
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
