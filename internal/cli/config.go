package cli

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/settings"
	"github.com/rcm-cli/rcm/internal/ui"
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
  rcm config set 10.0.0.1:6379 maxmemory=4gb`,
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
	cmd := &cobra.Command{
		Use:   "set ADDR NAME=VALUE...",
		Short: "Change settings on all nodes or none, and save them",
		Long: `Shows the old and new values, tries one replica, and then changes the other
nodes, masters last. It reads each value back. If any node refuses, it puts the
old values back; otherwise it saves the new ones in each node's config file.

A node that runs without a config file keeps the values until it restarts, which
is a warning. Any other failure to save them exits 1. Settings that belong to
one node, such as port, are refused. For passwords, see 'rcm password'.`,
		Example: `  rcm config set 10.0.0.1:6379 maxmemory=4gb maxmemory-policy=allkeys-lru
  rcm config set 10.0.0.1:6379 'save=3600 1' --only-replicas`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.configSet(cmd.Context(), args[0], args[1:], roles)
		},
	}
	roles.register(cmd.Flags())
	return cmd
}

func (a *app) configSet(ctx context.Context, addr string, args []string, roles roleFlags) error {
	pairs, err := parseSettings(args)
	if err == nil {
		err = roles.check()
	}
	if err != nil {
		return err
	}
	return a.change(ctx, addr, roles.needs, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		return a.proposeSettings(ctx, c, pairs, roles)
	})
}

func (a *app) proposeSettings(ctx context.Context, c *ops.Cluster, pairs []settings.Pair, roles roleFlags) (proposal, error) {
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
	return proposal{plan: ui.ConfigPlanOf(plan), warnings: plan.Warnings, question: ui.Question{Text: "Change these settings?"}, run: func() error {
		result, err := c.ChangeSettings(ctx, plan)
		if a.console.Result(ui.ConfigResultOf(result)); err != nil {
			return err
		}
		return a.reportUnsaved(result.Changes, "add the settings to the server's command line")
	}}, nil
}

func parseSettings(args []string) ([]settings.Pair, error) {
	pairs, err := settings.Parse(args)
	if err != nil {
		return nil, usageError{err}
	}
	for i, pair := range pairs {
		if pair.Name == "cluster-node-timeout" {
			timeout, err := parseNodeTimeout(pair.Value)
			if err != nil {
				return nil, err
			}
			pairs[i].Value = strconv.FormatInt(timeout, 10)
		}
	}
	return pairs, nil
}

// reportUnsaved warns of the nodes that have no config file, and fails if a file could not be written.
func (a *app) reportUnsaved(changes []settings.Change, adviceWithoutFile string) error {
	if nodes := settings.With(changes, settings.NoConfigFile); nodes != nil {
		a.console.Alertf("there is no config file on %s, so the change will not survive a restart there; %s", phrase.List(nodes), adviceWithoutFile)
	}
	if nodes := settings.With(changes, settings.NotSaved); nodes != nil {
		return fmt.Errorf("the change is in force, but is not saved on %s and will not survive a restart there; mend the cause and run this again, or edit the files yourself", phrase.List(nodes))
	}
	return nil
}
