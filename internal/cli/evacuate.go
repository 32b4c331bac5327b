package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/ui"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (a *app) newEvacuateCommand() *cobra.Command {
	var zones zoneFlag
	cmd := &cobra.Command{
		Use:     "evacuate ADDR HOST_ZONE_OR_NODE...",
		GroupID: groupNodes,
		Short:   "Fail over every master of a host, zone or node",
		Long: `Fails over every master there to a synced replica elsewhere, so that those nodes
can be stopped. It refuses beforehand unless the cluster keeps all slots and a
majority without them. The nodes are marked until they restart, so that rcm
does not promote them. Afterwards, 'rcm spread' brings masters back.

For one node it serves as a Kubernetes preStop hook: it succeeds at once on a
replica, and otherwise waits for another rcm for up to --settle-timeout.`,
		Example: `  rcm evacuate 10.0.0.1:7000 10.0.0.2
  rcm evacuate 10.0.0.1:7000 a --zone 10.0.0.1=a,10.0.0.2=a,10.0.0.3=b
  rcm evacuate 127.0.0.1:6379 127.0.0.1:6379 --yes   # this very node`,
		Args: argsAsInUse,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.evacuate(cmd.Context(), args[0], args[1:], zones)
		},
	}
	zones.register(cmd.Flags())
	a.limits.register(cmd.Flags())
	return cmd
}

func (a *app) evacuate(ctx context.Context, addr string, places []string, zoneFlag zoneFlag) error {
	c, err := a.open(ctx, addr)
	if err != nil {
		return err
	}
	return a.carryOut(ctx, c, func() (proposal, error) { return a.proposeEvacuation(ctx, c, places, zoneFlag) })
}

func (a *app) proposeEvacuation(ctx context.Context, c *ops.Cluster, places []string, zoneFlag zoneFlag) (proposal, error) {
	// A hook cannot wait for nodes that are loading.
	if err := c.Observe(ctx, nodestate.Wait{Needs: func(*cluster.Snapshot, *cluster.Node) bool { return false }}); err != nil {
		return proposal{}, err
	}
	nodes, err := nodesAt(ctx, c, places, zoneFlag)
	if err != nil {
		return proposal{}, err
	}
	// A lone replica needs no change, and so no lock.
	if len(nodes) > 1 || !nodes[0].Slots.IsZero() {
		lock := c.Lock
		if len(nodes) == 1 {
			lock = c.AwaitLock
		}
		if ctx, err = lock(ctx); err != nil {
			return proposal{}, err
		}
		if nodes, err = nodesAt(ctx, c, places, zoneFlag); err != nil {
			return proposal{}, err
		}
	}
	plan, err := c.PlanEvacuation(ctx, nodes)
	if err != nil {
		return proposal{}, err
	}
	view := ui.EvacuationOf(plan.EvacuationPlan)
	return proposal{plan: view, risks: plan.Risks, question: ui.Question{Text: "Fail over?"}, done: len(plan.Failovers) == 0, run: func() error {
		outcome, err := plan.Run(ctx)
		if err != nil {
			return resumable(err)
		}
		view := ui.EvacuationOf(outcome)
		view.Done = true
		a.console.Result(view)
		return nil
	}}, nil
}

// nodesAt returns the nodes of some hosts, zones and nodes, in the order of the snapshot.
func nodesAt(ctx context.Context, c *ops.Cluster, places []string, flag zoneFlag) ([]*cluster.Node, error) {
	zones, err := flag.resolve(ctx, c.Snapshot.Nodes)
	if err != nil {
		return nil, err
	}
	var ids []cluster.NodeID
	for _, place := range places {
		found, err := nodesAtOne(ctx, c, place, zones)
		if err != nil {
			return nil, err
		}
		ids = append(ids, found...)
	}
	return c.Snapshot.Filter(func(n *cluster.Node) bool { return slices.Contains(ids, n.ID) }), nil
}

// nodesAtOne takes a name for the start of an ID only if it is no zone and no announced host, since
// a zone such as "a" looks like one.
func nodesAtOne(ctx context.Context, c *ops.Cluster, place string, zones placement.Zones) ([]cluster.NodeID, error) {
	s := c.Snapshot
	where, isAddress := parseAddressOrHost(place)
	inZone, onHost := zones.In(s.Nodes, place), []cluster.NodeID(nil)
	if isAddress && where.Port == 0 {
		onHost = zoneEntry{where: where}.match(s.Nodes, where.Host)
	}
	switch {
	case inZone != nil && onHost != nil && !slices.Equal(inZone, onHost):
		return nil, usagef("%q is both a zone and a host; name its nodes instead", place)
	case inZone != nil:
		return inZone, nil
	case onHost != nil:
		return onHost, nil
	}
	node, err := s.Find(place)
	if err == nil {
		return []cluster.NodeID{node.ID}, nil
	}
	// In a pod, 127.0.0.1 reaches a node that announces another address.
	if isAddress && len(c.Given) == 1 && c.Given[0] == where {
		return []cluster.NodeID{s.Entry.ID}, nil
	}
	if resolved := (zoneEntry{where: where}).find(ctx, s.Nodes); isAddress && resolved != nil {
		return resolved, nil
	}
	if errors.Is(err, cluster.ErrUnknownNode) && where.Port == 0 {
		err = fmt.Errorf("no host or zone has that name, and %w", err)
	}
	return nil, err
}
