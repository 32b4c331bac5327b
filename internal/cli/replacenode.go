package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type replaceNodeOptions struct {
	shutDown bool
	zones    zoneFlag
}

func (a *app) newReplaceNodeCommand() *cobra.Command {
	var o replaceNodeOptions
	cmd := &cobra.Command{
		Use:     "replace-node ADDR OLD NEW",
		GroupID: groupNodes,
		Short:   "Put an empty server in the place of a node",
		Long: `Puts the empty server NEW in the place of the node OLD, which may be a master or
a replica, alive or dead. NEW syncs as a replica, is promoted if OLD has slots,
and then OLD is removed as by del-node. No slot moves. It is safe to repeat.`,
		Example: `  rcm replace-node 10.0.0.1:7000 10.0.0.2:7000 10.0.0.9:7000 --shutdown
  rcm replace-node 10.0.0.1:7000 3fa1c2d9 10.0.0.2:7000`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.replaceNode(cmd.Context(), args[0], args[1], args[2], o)
		},
	}
	cmd.Flags().BoolVar(&o.shutDown, "shutdown", false, "stop the old server afterwards")
	o.zones.register(cmd.Flags())
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) replaceNode(ctx context.Context, addr, oldName, newArg string, o replaceNodeOptions) error {
	newcomer, err := parseNewcomer(newArg)
	if err != nil {
		return err
	}
	return a.change(ctx, addr, nil, func(ctx context.Context, c *ops.Cluster) (proposal, error) {
		if err := newcomer.requireLogin(c.Client.Options()); err != nil {
			return proposal{}, err
		}
		return a.proposeReplace(ctx, c, oldName, newcomer.addresses, o)
	})
}

func (a *app) proposeReplace(ctx context.Context, c *ops.Cluster, oldName string, newcomer []cluster.Address, o replaceNodeOptions) (proposal, error) {
	candidates, err := c.InspectServers(ctx, newcomer, 0)
	if err != nil {
		return proposal{}, err
	}
	join, err := c.InspectJoin(ctx, candidates[0])
	if err != nil {
		return proposal{}, err
	}
	if entry := c.Snapshot.Entry; len(c.Snapshot.Nodes) == 1 && entry.Slots.IsZero() {
		return proposal{}, fmt.Errorf("%s has no peers and no slots; if an earlier run has replaced it, name a node of the cluster as ADDR, such as %s", entry, join.Given)
	}
	old, err := c.Snapshot.Find(oldName)
	if member := c.Snapshot.Node(join.Node.ID); errors.Is(err, cluster.ErrUnknownNode) && member != nil && !startsAnID(c.Snapshot, oldName) {
		return proposal{run: func() error { return a.replacedAlready(ctx, c, oldName, member) }}, nil
	}
	if err != nil {
		return proposal{}, err
	}
	zones, err := o.zones.resolve(ctx, append(slices.Clip(c.Snapshot.Nodes), join.Node))
	if err != nil {
		return proposal{}, err
	}
	plan, err := c.PlanReplace(ctx, old, join, zones, o.shutDown)
	if err != nil {
		return proposal{}, err
	}
	warnings := slices.Concat(plan.Warnings, c.NewcomerWarnings(ctx, join.Node))
	if old.Address != join.Node.Address {
		staleProfile, err := a.leavingProfile(c.Snapshot, old)
		if err != nil {
			return proposal{}, err
		}
		warnings = append(warnings, staleProfile...)
	}
	for _, missed := range ui.PlacementWarnings(plan.Missed) {
		warnings = append(warnings, "placement gets worse: "+missed)
	}
	return proposal{plan: ui.ReplacePlanOf(plan), risks: plan.Risks, warnings: warnings, question: ui.Question{Text: "Replace this node?"}, run: func() error {
		removal, err := plan.Run(ctx)
		if err != nil {
			return resumable(err)
		}
		a.console.Result(ui.ReplacedOf(c.Snapshot, cmp.Or(c.Snapshot.Node(plan.New.ID), plan.New), old, removal))
		return nil
	}}, nil
}

// replacedAlready is for an OLD that is not in the cluster, and a NEW that is.
func (a *app) replacedAlready(ctx context.Context, c *ops.Cluster, oldName string, member *cluster.Node) error {
	if address, err := cluster.ParseAddress(oldName); err == nil {
		// A node that was removed has had peers.
		if old, err := c.Client.Inspect(ctx, address); err == nil && old.Info.Int("cluster_stats_messages_received") == 0 {
			return usagef("%s is not in the cluster and %s is; OLD comes first, and then NEW", address, member)
		}
	}
	a.console.Warnf("%.80q is not in the cluster and %s is, so there is nothing to do", oldName, member)
	if !a.dryRun {
		a.console.Result(ui.ReplacedOf(c.Snapshot, member, nil, membership.Removal{}))
	}
	return nil
}

// startsAnID tells an ambiguous name from an unknown one.
func startsAnID(s *cluster.Snapshot, name string) bool {
	return slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return strings.HasPrefix(string(n.ID), strings.ToLower(name)) })
}
