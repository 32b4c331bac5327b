package ops

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/placement"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NameError means that a NODE that the user has named does not exist, or has the wrong role.
type NameError struct {
	error
	Name string
}

func (e NameError) Unwrap() error { return e.error }

// find also takes a host name that resolves to a node's IP, as the commands that join nodes do.
func find(s *cluster.Snapshot, name string) (*cluster.Node, error) {
	node, err := s.Find(name)
	if err == nil {
		return node, nil
	}
	// A bare word is more likely a mistyped ID, so only a name with a dot or a port is looked up.
	address, malformed := cluster.ParseAddress(name)
	if malformed != nil && strings.Contains(name, ".") && !strings.ContainsAny(name, ":@/") {
		address.Host = name
	}
	matches := list.Map(Place(address).Nodes(context.Background(), s.Nodes), s.Node)
	if live := list.Filter(matches, (*cluster.Node).Reachable); len(live) == 1 && address.Port != 0 { // a replaced node has left a dead entry there
		matches = live
	}
	if len(matches) == 1 {
		return matches[0], nil
	}
	return nil, NameError{err, name}
}

// FindMaster returns the master that a user has named.
func FindMaster(s *cluster.Snapshot, name string) (*cluster.Node, error) {
	node, err := find(s, name)
	if err == nil && !node.IsMaster() {
		return nil, NameError{fmt.Errorf("%s is a replica, and only masters hold slots", node), name}
	}
	return node, err
}

func findAll(s *cluster.Snapshot, names []string, find func(*cluster.Snapshot, string) (*cluster.Node, error)) (nodes []*cluster.Node, err error) {
	for _, name := range names {
		node, err := find(s, name)
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node)
	}
	return list.Distinct(nodes), nil
}

// Weight is the weight of a node's shard, as the user has given it.
type Weight struct {
	Node    string
	Amount  float64
	Profile string // empty for a flag
}

func (w Weight) orphaned() string {
	return fmt.Sprintf("@%s gives the weight %v to %s, which is down or is no single node of the cluster", w.Profile, w.Amount, w.Node)
}

// weightsToMove refuses if a shard may have lost its weight, since a move would undo the profile's balance.
func weightsToMove(s *cluster.Snapshot, weights []Weight) (map[cluster.NodeID]float64, error) {
	byMaster, orphans, err := weightsByMaster(s, weights)
	unweighted := s.Filter(func(n *cluster.Node) bool {
		_, weighted := byMaster[n.ID]
		return !weighted && !n.Slots.IsZero()
	})
	if len(orphans) > 0 && len(unweighted) > 0 {
		return nil, fmt.Errorf("%s, and its shard could now be that of %s; correct the profile, or give every master a --weight",
			orphans[0].orphaned(), phrase.List(unweighted))
	}
	return byMaster, err
}

// weightsByMaster gives each weight to the master of its node's shard. The flags must come first,
// and override the profile. The orphans are the profile's weights whose shard cannot be told.
func weightsByMaster(s *cluster.Snapshot, weights []Weight) (byMaster map[cluster.NodeID]float64, orphans []Weight, err error) {
	flagged, saved := map[cluster.NodeID]float64{}, map[cluster.NodeID]float64{}
	for _, w := range weights {
		node, err := find(s, w.Node)
		if err != nil && w.Profile == "" {
			return nil, nil, err
		}
		if node != nil && node.IsReplica() {
			if w.Amount == 0 { // a drained master becomes a replica, and its 0 must not drain its new master
				continue
			}
			node = cmp.Or(s.Node(node.MasterID), node)
		}
		found, source := flagged, "--weight"
		if w.Profile != "" {
			// A dead master that has been replaced has no slots, and nothing names its successor.
			if node == nil || !node.Reachable() && node.Slots.IsZero() {
				if w.Amount != 0 && w.Amount != 1 {
					orphans = append(orphans, w)
				}
				continue
			}
			if _, overridden := flagged[node.ID]; overridden {
				continue
			}
			found, source = saved, "@"+w.Profile
		}
		if earlier, twice := found[node.ID]; twice && earlier != w.Amount {
			return nil, nil, optionErrorf("%s gives the shard of %s both %v and %v", source, node, earlier, w.Amount)
		}
		found[node.ID] = w.Amount
	}
	maps.Copy(saved, flagged)
	return saved, orphans, nil
}

// Place is a node's address or, with port 0, a whole host.
type Place cluster.Address

func (p Place) String() string { return strings.TrimSuffix(cluster.Address(p).String(), ":0") }

// Nodes returns those at the place. It resolves a host name only if no node announces that name.
func (p Place) Nodes(ctx context.Context, nodes []*cluster.Node) []cluster.NodeID {
	if p.Host == "" {
		return nil
	}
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
			return strings.EqualFold(host, node.Hostname) || host == node.BusHost || node.Address.Compare(cluster.Address{Host: host, Port: node.Address.Port}) == 0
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

// rank is higher for the entry that wins: a flag over a profile, and within each, a node over its host.
func (z Zone) rank() int {
	return 2*list.OneIf(z.Profile == "") + list.OneIf(z.Place.Port != 0)
}

// zonesOf gives zones to nodes. A flag that matches no node is a mistake. A profile may still list
// nodes that have left, so its unmatched entries get a warning only if some node has no zone.
func (c *Cluster) zonesOf(ctx context.Context, given []Zone, nodes []*cluster.Node) (placement.Zones, error) {
	entries := slices.SortedStableFunc(slices.Values(given), func(a, b Zone) int { return a.rank() - b.rank() })
	zones := placement.Zones{}
	var stale []Zone
	for i, matches := range cluster.AskAll(entries, func(z Zone) []cluster.NodeID { return z.Place.Nodes(ctx, nodes) }) {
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

// Site is what a user evacuates: a zone, a host or a node.
type Site struct {
	Name string
	// Place is the name as a host or an address. It is zero if the name is neither.
	Place Place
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
	}
	if resolved := place.Nodes(ctx, s.Nodes); resolved != nil {
		return resolved, nil
	}
	if place.Port == 0 {
		err = fmt.Errorf("no host or zone has that name, and %w", err)
	}
	return nil, err
}
