package cluster

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// Node is a member of the cluster and what it said when it was asked.
//
// Role, slots and epoch come from the node itself if it answered, and otherwise from the
// peer that knows its highest epoch. Address and failure flags always come from its peers.
type Node struct {
	Member
	Err  error // why it gave no view
	View *View // nil if Err is set
	Info Info  // INFO and CLUSTER INFO, as far as they are permitted
}

// Reachable reports whether the node answered.
func (n *Node) Reachable() bool { return n.Err == nil }

// String returns the node's address, or its short ID if it has none.
func (n *Node) String() string {
	if n.Address.Host == "" {
		return n.ID.Short()
	}
	return n.Address.String()
}

// Snapshot is every node's view of the cluster at about one moment. It must not be changed.
type Snapshot struct {
	Entry *Node   // the node through which the others were found
	Nodes []*Node // by address; nodes still in a handshake are only in the views

	byID map[NodeID]*Node
}

var errNoView = errors.New("it gave no view of the cluster")

// NewSnapshot puts views together, starting with the entry node's. A node that
// they mention and that has no view of its own counts as unreachable.
func NewSnapshot(entry *View, others ...*View) *Snapshot {
	s := &Snapshot{byID: map[NodeID]*Node{}}
	views := append([]*View{entry}, others...)
	for _, view := range views {
		for i := range view.Members {
			if member := &view.Members[i]; member.ID != view.Self && !member.Flags.Has(FlagHandshake) {
				s.mergePeerEntry(member)
			}
		}
	}
	for _, view := range views {
		own := *view.Own()
		if heard := s.byID[view.Self]; heard != nil {
			own.Flags |= heard.Flags & (FlagSuspected | FlagFailed)
			// A node learns its own IP from its peers, and may not have yet.
			if own.Address.Host == "" || own.Address.Port == heard.Address.Port && heard.Address.Host != "" {
				own.Address = heard.Address
			}
		}
		s.byID[view.Self] = &Node{Member: own, View: view}
	}
	s.Nodes = slices.Collect(maps.Values(s.byID))
	s.sort()
	s.Entry = s.byID[entry.Self]
	s.dropStaleClaims()
	return s
}

// dropStaleClaims removes from an unreachable master the slots that a live one claims with a
// higher epoch. A peer that has not heard of the failover still lists them under the old master.
func (s *Snapshot) dropStaleClaims() {
	for _, dead := range s.Filter(func(n *Node) bool { return n.View == nil && !n.Slots.IsZero() }) {
		for _, live := range s.Nodes {
			if live.View != nil && live.Epoch > dead.Epoch && !live.Slots.Intersect(dead.Slots).IsZero() {
				dead.Slots = dead.Slots.Minus(live.Slots)
			}
		}
	}
}

func (s *Snapshot) mergePeerEntry(member *Member) {
	node := s.byID[member.ID]
	if node == nil {
		s.byID[member.ID] = &Node{Member: *member, Err: errNoView}
		return
	}
	if member.Epoch > node.Epoch {
		const role = FlagMaster | FlagReplica
		node.Flags = node.Flags&^role | member.Flags&role
		node.MasterID, node.Epoch, node.Slots = member.MasterID, member.Epoch, member.Slots
	}
	if member.Address.Host != "" && (node.Address.Host == "" || member.Linked && !node.Linked) {
		node.Address, node.BusPort, node.Hostname, node.Linked = member.Address, member.BusPort, member.Hostname, member.Linked
		node.Flags &^= FlagNoAddress
	}
	node.Flags |= member.Flags & (FlagSuspected | FlagFailed)
}

func (s *Snapshot) sort() {
	slices.SortFunc(s.Nodes, func(a, b *Node) int { return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.ID, b.ID)) })
}

// Node returns the node with the given ID, or nil.
func (s *Snapshot) Node(id NodeID) *Node { return s.byID[id] }

// Filter returns the nodes that keep accepts, by address.
func (s *Snapshot) Filter(keep func(*Node) bool) []*Node { return list.Filter(s.Nodes, keep) }

// Masters returns the masters, with those that are empty or unreachable.
func (s *Snapshot) Masters() []*Node { return s.Filter((*Node).IsMaster) }

// LiveMasters returns the masters that answered.
func (s *Snapshot) LiveMasters() []*Node {
	return s.Filter(func(n *Node) bool { return n.IsMaster() && n.Reachable() })
}

// Reachable returns the nodes that answered.
func (s *Snapshot) Reachable() []*Node { return s.Filter((*Node).Reachable) }

// Replicas returns the replicas of a master, with those that are unreachable.
func (s *Snapshot) Replicas(master NodeID) []*Node {
	return s.Filter(func(n *Node) bool { return n.IsReplica() && n.MasterID == master })
}

// Owner returns the master that claims a slot, or nil. Of several, it returns
// the one with the highest epoch, which is the one that will prevail.
func (s *Snapshot) Owner(slot Slot) *Node {
	var owner *Node
	for _, node := range s.Nodes {
		if node.IsMaster() && node.Slots.Has(slot) && (owner == nil || node.Epoch > owner.Epoch) {
			owner = node
		}
	}
	return owner
}

// ErrUnknownNode is wrapped by the errors of [Snapshot.Find].
var ErrUnknownNode = errors.New("no single node")

// Find returns the node that name stands for: an ID, a unique prefix of one,
// an address with the node's IP or announced host name, or a host that has one node.
func (s *Snapshot) Find(name string) (*Node, error) {
	address, isAddress := parseNodeAddress(name)
	if !isAddress && mayHoldPassword(name) {
		return nil, fmt.Errorf("%w is named by a URL or a login; write its ID or host:port", ErrUnknownNode)
	}
	matches := s.Filter(func(n *Node) bool {
		return name != "" && strings.HasPrefix(string(n.ID), strings.ToLower(name)) ||
			isAddress && n.hasHost(address.Host) && (address.Port == 0 || address.Port == n.Address.Port)
	})
	// After a node is replaced, its dead entry often has the same address as the new node.
	if live := list.Filter(matches, (*Node).Reachable); address.Port != 0 && len(live) == 1 {
		matches = live
	}
	switch len(matches) {
	case 1:
		return matches[0], nil
	case 0:
		return nil, fmt.Errorf("%w is named %.80q; the nodes are %s", ErrUnknownNode, name, candidates(s.Nodes))
	}
	return nil, fmt.Errorf("%w is named %.80q; it could be %s", ErrUnknownNode, name, candidates(matches))
}

func (n *Node) hasHost(host string) bool {
	if strings.EqualFold(host, "localhost") && (n.Address.Host == "127.0.0.1" || n.Address.Host == "::1") {
		return true
	}
	return strings.EqualFold(n.Hostname, host) || n.Address.Compare(Address{host, n.Address.Port}) == 0
}

func candidates(nodes []*Node) string {
	const shown = 8
	names := list.Map(nodes[:min(len(nodes), shown)], func(n *Node) string { return fmt.Sprintf("%s (%s)", n.ID.Short(), n.Address) })
	if len(nodes) > shown {
		names = append(names, fmt.Sprintf("and %d more", len(nodes)-shown))
	}
	return strings.Join(names, ", ")
}
