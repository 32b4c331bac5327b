package ops

import (
	"context"
	"net"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Place is a node's address or, with port 0, a whole host.
type Place cluster.Address

func (p Place) String() string { return strings.TrimSuffix(cluster.Address(p).String(), ":0") }

// nodes looks a name up only if no node announces it.
func (p Place) nodes(ctx context.Context, nodes []*cluster.Node) []cluster.NodeID {
	if matches := p.match(nodes, p.Host); matches != nil {
		return matches
	}
	ctx, cancel := context.WithTimeout(ctx, cluster.DefaultTimeout)
	defer cancel()
	ips, _ := net.DefaultResolver.LookupHost(ctx, p.Host) // an unknown name matches nothing
	return p.match(nodes, ips...)
}

func (p Place) match(nodes []*cluster.Node, hosts ...string) (ids []cluster.NodeID) {
	for _, node := range nodes {
		if (p.Port == 0 || p.Port == node.Address.Port) && slices.ContainsFunc(hosts, func(host string) bool {
			return strings.EqualFold(host, node.Hostname) || node.Address.Compare(cluster.Address{Host: host, Port: node.Address.Port}) == 0
		}) {
			ids = append(ids, node.ID)
		}
	}
	return ids
}

// Zone puts a place in a zone, as the user has given it.
type Zone struct {
	Place   Place
	Name    string
	Profile string // empty for a flag
}

// rank is higher for an entry that overrides another: a flag overrides a profile, and within each,
// an entry for a node overrides one for its host.
func (z Zone) rank() int {
	rank := min(z.Place.Port, 1)
	if z.Profile == "" {
		rank += 2
	}
	return rank
}

// zonesOf gives zones to nodes. A flag that matches no node is a mistake. A profile outlasts its
// nodes, so its unmatched entries matter only if some node is left without a zone.
func (c *Cluster) zonesOf(ctx context.Context, given []Zone, nodes []*cluster.Node) (placement.Zones, error) {
	entries := slices.SortedStableFunc(slices.Values(given), func(a, b Zone) int { return a.rank() - b.rank() })
	zones := placement.Zones{}
	var stale []Zone
	for i, matches := range cluster.AskAll(entries, func(z Zone) []cluster.NodeID { return z.Place.nodes(ctx, nodes) }) {
		for _, id := range matches {
			zones[id] = entries[i].Name
		}
		if matches == nil && entries[i].Profile == "" {
			return nil, optionErrorf("--zone: no node is at %s", entries[i].Place)
		} else if matches == nil {
			stale = append(stale, entries[i])
		}
	}
	if !c.warnedOfZones && slices.ContainsFunc(nodes, func(n *cluster.Node) bool { return zones[n.ID] == "" }) {
		for _, z := range stale {
			c.warnedOfZones = true
			c.warnf("@%s puts %s in the zone %s, but no node is there, and some nodes have no zone", z.Profile, z.Place, z.Name)
		}
	}
	return zones, nil
}
