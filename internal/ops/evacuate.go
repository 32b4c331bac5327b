package ops

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Site is what a user evacuates: a zone, a host or a node.
type Site struct {
	Name string
	// Place is the name as a host or an address. It is zero if the name is neither.
	Place Place
}

// Evacuation takes every master off some nodes.
type Evacuation struct {
	*membership.EvacuationPlan
	Review Review
	c      *Cluster
}

// PlanEvacuation examines the shards whose masters are at the sites. For one node it serves as a
// preStop hook: it waits for another rcm's lock, and needs none for a replica.
func (c *Cluster) PlanEvacuation(ctx context.Context, sites []Site, zones []Zone) (*Evacuation, error) {
	// A hook cannot wait for nodes that are loading.
	if err := c.Observe(ctx, func(*cluster.Snapshot, *cluster.Node) bool { return false }); err != nil {
		return nil, err
	}
	nodes, err := c.nodesAt(ctx, sites, zones)
	c.lock.spared = len(nodes) == 1 && nodes[0].Slots.IsZero()
	if err == nil && !c.lock.spared {
		lock := c.lockAndRefresh
		if len(nodes) == 1 {
			lock = c.awaitLock
		}
		if err = lock(ctx); err == nil {
			nodes, err = c.nodesAt(ctx, sites, zones)
		}
	}
	if err != nil {
		return nil, err
	}
	plan, err := c.operator().PlanEvacuation(ctx, c.Snapshot, nodes)
	if err != nil {
		return nil, err
	}
	return &Evacuation{plan, Review{Risks: plan.Risks, Harmless: len(plan.Failovers) == 0}, c}, nil
}

// nodesAt returns the nodes of the sites, in the order of the snapshot.
func (c *Cluster) nodesAt(ctx context.Context, sites []Site, given []Zone) ([]*cluster.Node, error) {
	zones, err := c.zonesOf(ctx, given, c.Snapshot.Nodes)
	if err != nil {
		return nil, err
	}
	var ids []cluster.NodeID
	for _, site := range sites {
		found, err := c.nodesAtSite(ctx, site, zones)
		if err != nil {
			return nil, err
		}
		ids = append(ids, found...)
	}
	return c.Snapshot.Filter(func(n *cluster.Node) bool { return slices.Contains(ids, n.ID) }), nil
}

// nodesAtSite tries zones and announced hosts before IDs, since a zone such as "a" looks like the start of one.
func (c *Cluster) nodesAtSite(ctx context.Context, site Site, zones placement.Zones) ([]cluster.NodeID, error) {
	s, place := c.Snapshot, site.Place
	inZone, onHost := zones.In(s.Nodes, site.Name), []cluster.NodeID(nil)
	if place.Host != "" && place.Port == 0 {
		onHost = place.match(s.Nodes, place.Host)
	}
	switch {
	case inZone != nil && onHost != nil && !slices.Equal(inZone, onHost):
		return nil, optionErrorf("%q is both a zone and a host; name its nodes instead", site.Name)
	case inZone != nil:
		return inZone, nil
	case onHost != nil:
		return onHost, nil
	}
	node, err := s.Find(site.Name)
	switch {
	case err == nil:
		return []cluster.NodeID{node.ID}, nil
	case len(c.Given) == 1 && Place(c.Given[0]) == place: // in a pod, 127.0.0.1 reaches a node that announces another address
		return []cluster.NodeID{s.Entry.ID}, nil
	case place.Host != "":
		if resolved := place.nodes(ctx, s.Nodes); resolved != nil {
			return resolved, nil
		}
	}
	if place.Port == 0 {
		err = fmt.Errorf("no host or zone has that name, and %w", err)
	}
	return nil, err
}

// Run returns the state that it has verified, with the failovers that led there.
func (e *Evacuation) Run(ctx context.Context) (*membership.EvacuationPlan, error) {
	defer e.c.startTask("")()
	var failovers []*membership.FailoverPlan
	outcome, err := e.c.operator().Evacuate(ctx, e.EvacuationPlan, func(f *membership.FailoverPlan) { failovers = append(failovers, f) })
	if err != nil {
		return nil, err
	}
	outcome.Failovers = failovers
	return outcome, nil
}
