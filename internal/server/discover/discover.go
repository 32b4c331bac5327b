// Package discover finds a cluster through all the addresses that the user gave. It also finds the
// members that have moved, the servers that are not members, and copies that run under a member's ID.
package discover

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Finder looks for a cluster.
type Finder struct {
	Client     *cluster.Client
	Given      []cluster.Address
	PreferIPv6 bool
}

type server struct {
	*cluster.Node
	asked cluster.Address
	at    cluster.Address // the same, with an IP for its host if that can be resolved
	given bool
}

// Find fails only if no given address leads to a cluster node.
func (f Finder) Find(ctx context.Context) (Cluster, error) {
	servers := f.inspect(ctx, f.Given, true)
	entry, err := chooseEntry(servers)
	if err != nil {
		return Cluster{}, err
	}
	roots := []*cluster.Node{entry}
	for {
		s, err := f.Client.ObserveFrom(ctx, roots[0], roots[1:]...)
		if err != nil {
			return Cluster{}, err
		}
		more := slices.DeleteFunc(addressesToInspect(s), func(a cluster.Address) bool {
			return slices.ContainsFunc(servers, func(known server) bool { return known.asked == a || known.at == a })
		})
		servers = append(servers, f.inspect(ctx, more, false)...)
		before := len(roots)
		for _, server := range servers {
			if server.isMissingFrom(s) && !slices.ContainsFunc(roots, func(n *cluster.Node) bool { return n.ID == server.ID }) {
				roots = append(roots, server.Node)
			}
		}
		if len(roots) == before {
			return f.assemble(ctx, s, servers), nil
		}
	}
}

func (f Finder) inspect(ctx context.Context, addresses []cluster.Address, given bool) []server {
	return cluster.AskAll(addresses, func(address cluster.Address) server {
		node, err := f.Client.Inspect(ctx, address)
		if err != nil {
			node = &cluster.Node{Member: cluster.Member{Address: address}, Err: err}
		}
		ip, _ := gossip.Resolve(ctx, f.Client, address.Host, f.PreferIPv6) // without one, the name stays
		return server{node, address, cluster.Address{Host: cmp.Or(ip, address.Host), Port: address.Port}, given}
	})
}

// chooseEntry prefers the first node with peers. One without may be an empty server that has replaced a member.
func chooseEntry(servers []server) (*cluster.Node, error) {
	nodes := list.Map(servers, func(s server) *cluster.Node { return s.Node })
	live := list.Filter(nodes, (*cluster.Node).Reachable)
	if live == nil {
		return nil, errors.Join(list.Map(nodes, func(n *cluster.Node) error { return n.Err })...)
	}
	if withPeers, found := list.Find(live, func(n *cluster.Node) bool { return !IsAlone(n) }); found {
		return withPeers, nil
	}
	return slices.MaxFunc(live, func(a, b *cluster.Node) int {
		return cmp.Or(cmp.Compare(a.Info.Keys(), b.Info.Keys()), cmp.Compare(a.Slots.Len(), b.Slots.Len()))
	}), nil
}

// addressesToInspect returns the addresses of lost members at which another server may matter: it is
// itself a member, or it may have a slot owner's keys. Peers forget an address as soon as a stranger
// answers there, so the address is also taken from the master_host of the lost member's replicas.
func addressesToInspect(s *cluster.Snapshot) (addresses []cluster.Address) {
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		if stranger, taken := errors.AsType[*cluster.StrangerError](node.Err); taken && (s.Node(stranger.Got) != nil || !node.Slots.IsZero()) {
			addresses = append(addresses, node.Address)
		}
		for _, replica := range s.Replicas(node.ID) {
			if node.Address.Host == "" && replica.Info["master_link_status"] == "up" {
				addresses = append(addresses, ReplicationSource(replica))
			}
		}
	}
	slices.SortFunc(addresses, cluster.Address.Compare)
	return slices.Compact(addresses)
}

// isMissingFrom reports whether the server is a member that the snapshot missed, since it moved or was forgotten.
func (s server) isMissingFrom(snapshot *cluster.Snapshot) bool {
	if !s.Reachable() {
		return false
	}
	if member := snapshot.Node(s.ID); member != nil {
		return !member.Reachable()
	}
	return s.given && slices.ContainsFunc(s.View.Members, func(m cluster.Member) bool { return snapshot.Node(m.ID) != nil })
}

func (f Finder) assemble(ctx context.Context, s *cluster.Snapshot, servers []server) Cluster {
	c := Cluster{Snapshot: s, Given: f.Given, At: map[cluster.NodeID]cluster.Address{}}
	for _, server := range servers {
		_, seen := c.At[server.ID]
		switch {
		case !server.Reachable():
			// A failure at an unreachable member's address is already recorded in that member.
			if server.given && !slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool { return n.Address == server.at && !n.Reachable() }) {
				c.Unanswered = append(c.Unanswered, server.Node)
			}
		case seen:
		case s.Node(server.ID) == nil:
			c.At[server.ID], server.Address = server.at, server.at
			c.Outsiders = append(c.Outsiders, Outsider{server.Node, server.given})
		default:
			c.At[server.ID] = server.at
		}
	}
	f.dropPendingLinks(ctx, c)
	c.readdress()
	return c
}

// dropPendingLinks clears Linked in the entries that have an old address for a node. If that address drops
// packets, as a deleted pod's does, CLUSTER NODES shows "connected" while the server is only trying to connect.
// Addresses differ behind NAT too, so an entry is changed only if its pings go unanswered.
func (f Finder) dropPendingLinks(ctx context.Context, c Cluster) {
	_ = list.DoAtOnce(c.Reachable(), func(viewer *cluster.Node) error { // a failure leaves the entries as they are
		unanswered := sync.OnceValue(func() map[cluster.NodeID]bool {
			return unansweredPeers(viewer.Info, f.Client.Conn(viewer).Do(ctx, "CLUSTER", "NODES").Text())
		})
		for id := range c.At {
			if entry := viewer.View.Member(id); entry != nil && entry.Linked && c.isOutdated(viewer, entry) && unanswered()[id] {
				entry.Linked = false
			}
		}
		return nil
	})
}

func unansweredPeers(info cluster.Info, nodes string) map[cluster.NodeID]bool {
	const maxWait = 2000 // milliseconds; uptime is known only to a second
	now, uptime := info.Int("server_time_usec")/1000, info.Int("uptime_in_seconds")*1000
	unanswered := map[cluster.NodeID]bool{}
	for line := range strings.Lines(nodes) {
		if fields := strings.Fields(line); len(fields) > 5 {
			ping, _ := strconv.ParseInt(fields[4], 10, 64)
			pong, _ := strconv.ParseInt(fields[5], 10, 64)
			// At startup a server sets every peer's last pong to the current time, so a pong from then is no answer.
			noneSinceStart := info.Int("cluster_stats_messages_pong_received") == 0 || uptime > 2*maxWait && pong < now-uptime+maxWait
			unanswered[cluster.NodeID(fields[0])] = noneSinceStart || ping > 0 && ping < now-maxWait
		}
	}
	return unanswered
}

// Cluster is a snapshot and, optionally, what else was found at the given addresses.
type Cluster struct {
	*cluster.Snapshot
	Given []cluster.Address
	// At holds the address at which a node was found, if not through its peers.
	At        map[cluster.NodeID]cluster.Address
	Outsiders []Outsider
	// Unanswered has the error of each given address that is no member's, and at which no node identified itself.
	Unanswered []*cluster.Node
}

// Outsider is a cluster node that is not a member.
type Outsider struct {
	*cluster.Node
	// Given is false if it was found at the address of a lost member.
	Given bool
}

// Fix returns the "rcm fix" that finds the cluster again, and also looks at more addresses.
func (c Cluster) Fix(more []cluster.Address, flags ...string) advice.Command {
	addresses := c.Given
	if addresses == nil {
		addresses = []cluster.Address{c.Entry.Address}
	}
	texts := list.Map(slices.Concat(addresses, more), cluster.Address.String)
	return advice.Command{Name: "fix", Cluster: strings.Join(texts, ","), Args: flags}
}

// Unidentified returns the unanswered addresses at which a server, perhaps a lost member, is alive.
func (c Cluster) Unidentified() []*cluster.Node {
	return list.Filter(c.Unanswered, func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() || nodestate.Hangs(n) })
}

// MeetTarget returns a live node's entry with the address at which its peers can reach it. That is
// where rcm found it, unless the port differs or the host is a loopback address. Such an address is
// a port-forward, which peers cannot use.
func (c Cluster) MeetTarget(node *cluster.Node) *cluster.Member {
	target := *node.View.Own()
	if at, ok := c.At[node.ID]; ok && at.Port == target.Address.Port && gossip.CanAddress(node.Address, at) {
		target.Address = at
	} else {
		target.Address.Host = node.Address.Host
	}
	return &target
}

// StaleAddress is a live node's entry for a live peer, with no address or an old one.
type StaleAddress struct {
	Viewer, Peer *cluster.Node
	Entry        *cluster.Member
}

// StaleAddresses returns the entries that keep live nodes from reaching each other.
func (c Cluster) StaleAddresses() (stale []StaleAddress) {
	for _, viewer := range c.Reachable() {
		for i := range viewer.View.Members {
			if entry := &viewer.View.Members[i]; !HasLink(entry) && c.isOutdated(viewer, entry) {
				stale = append(stale, StaleAddress{viewer, c.Node(entry.ID), entry})
			}
		}
	}
	return stale
}

func (c Cluster) isOutdated(viewer *cluster.Node, entry *cluster.Member) bool {
	peer := c.Node(entry.ID)
	return peer != nil && peer != viewer && peer.Reachable() && entry.Address != c.MeetTarget(peer).Address
}

// readdress gives the nodes that have moved their new addresses, which none of their peers knows yet.
func (c Cluster) readdress() {
	for id := range c.At {
		if node := c.Node(id); node != nil && node.Reachable() && len(c.Nodes) > 1 && !c.hasLinkTo(node) {
			node.Address = c.MeetTarget(node).Address
		}
	}
	slices.SortFunc(c.Nodes, func(a, b *cluster.Node) int { return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.ID, b.ID)) })
}

func (c Cluster) hasLinkTo(node *cluster.Node) bool {
	return slices.ContainsFunc(c.Reachable(), func(viewer *cluster.Node) bool {
		entry := viewer.View.Member(node.ID)
		return viewer != node && entry != nil && HasLink(entry)
	})
}

// HasLink reports whether a line of CLUSTER NODES shows a connected peer that is not flagged as failing.
func HasLink(entry *cluster.Member) bool {
	return entry.Linked && !entry.Flags.Has(cluster.FlagFailed|cluster.FlagSuspected|cluster.FlagNoAddress)
}

// IsAlone reports whether a live node knows no other.
func IsAlone(node *cluster.Node) bool {
	return !slices.ContainsFunc(node.View.Members, func(m cluster.Member) bool { return m.ID != node.ID && !m.Flags.Has(cluster.FlagHandshake) })
}

// ReplicationSource returns the address from which a replica copies, or tries to.
func ReplicationSource(replica *cluster.Node) cluster.Address {
	return cluster.Address{Host: replica.Info["master_host"], Port: int(replica.Info.Int("master_port"))}
}

// Shard is the nodes to which one node's view gives the same shard ID.
type Shard struct {
	ID    string // empty unless the server shows it
	Nodes []cluster.NodeID
}

// Shards is one node's reply to CLUSTER SHARDS, which includes dead members.
type Shards []Shard

// ReadShards asks a node for its view of the shards.
func ReadShards(ctx context.Context, conn cluster.Conn) (Shards, error) {
	reply := conn.Do(ctx, "CLUSTER", "SHARDS")
	idOf := func(node cluster.Reply) cluster.NodeID { return cluster.NodeID(node.Fields()["id"].Text()) }
	return list.Map(reply.Items(), func(item cluster.Reply) Shard {
		fields := item.Fields()
		return Shard{ID: fields["id"].Text(), Nodes: list.Map(fields["nodes"].Items(), idOf)}
	}), reply.Err
}

// Of returns the shard of a member. It is empty if the member is not listed.
func (shards Shards) Of(member cluster.NodeID) Shard {
	shard, _ := list.Find(shards, func(s Shard) bool { return slices.Contains(s.Nodes, member) })
	return shard
}
