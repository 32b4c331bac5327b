package discover

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Cluster is a snapshot, and what else was found at the given addresses. Only
// Snapshot is required.
type Cluster struct {
	*cluster.Snapshot
	Given []cluster.Address
	// At holds the address at which a node was found, if not through its peers.
	At        map[cluster.NodeID]cluster.Address
	Outsiders []Outsider
	// Unanswered has the address and the error for each given address that belongs to
	// no member, and at which no cluster node identified itself.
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

// Unidentified returns the unanswered addresses at which a server is alive. Any of
// them may be a lost member.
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

// isOutdated reports whether a viewer's entry is for a live peer, and has another address than that peer has now.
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
