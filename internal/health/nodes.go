package health

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// AddressMapAdvice is what to try if [OnlyEntryAnswers].
const AddressMapAdvice = "if the nodes are behind NAT, Docker or a port-forward, add --address-map ANNOUNCED=REACHABLE"

// OnlyEntryAnswers reports whether rcm reaches only the entry node, although that node
// has a healthy link to another. This points to NAT or a firewall, not to dead nodes.
func OnlyEntryAnswers(s *cluster.Snapshot) bool {
	return len(s.Reachable()) == 1 && slices.ContainsFunc(s.Nodes, func(n *cluster.Node) bool {
		return isDown(n) && n.Linked && !n.Flags.Has(cluster.FlagSuspected|cluster.FlagFailed)
	})
}

func isDown(node *cluster.Node) bool { return nodestate.Of(node) == nodestate.Down }

// staleAddresses is an error if the peer with the wrong address owns slots, since clients are
// redirected to that address.
func (c *checker) staleAddresses() {
	f := c.draft(Warning, StaleAddress, "live peers have no address, or an old one, on {nodes}")
	f.mend = c.fix()
	for _, stale := range c.StaleAddresses() {
		has := "no address"
		if stale.Entry.Address.Host != "" {
			has = fmt.Sprint("the old address ", stale.Entry.Address)
		}
		f.add(stale.Viewer, "%s has %s for %s", stale.Viewer, has, stale.Peer)
		f.Slots = f.Slots.Union(stale.Peer.Slots)
	}
	if !f.Slots.IsZero() {
		f.Severity, f.Message = Error, f.Message+", where clients get a wrong MOVED for {slots}"
	}
}

// unreachableOthers reports the strangers, and the nodes without slots that gave no view.
func (c *checker) unreachableOthers() {
	var dead []*cluster.Node
	for _, node := range c.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		switch stranger, isStranger := errors.AsType[*cluster.StrangerError](node.Err); {
		case isStranger:
			f := c.draft(Warning, Stranger, "%s: %v", node, stranger)
			f.advise("if the node was replaced, forget the old one: %s", c.fix("--forget-dead"))
			f.Nodes = []*cluster.Node{node}
		case !node.Slots.IsZero(), node.IsReplica() && nodestate.Of(node) == nodestate.Loading: // these have their own findings
		case isDown(node):
			dead = append(dead, node)
		default:
			f := c.draft(Warning, UnreachableNode, "%s %s", node, nodestate.Describe(node))
			f.advise("%s", nodestate.Advice(node))
			f.add(node, "%v", node.Err)
		}
	}
	f := c.draft(Warning, UnreachableNode, "{nodes} without slots cannot be reached: {list}")
	f.advise("start what is down, or name its new address, or forget it: %s", c.fix("--forget-dead"))
	if OnlyEntryAnswers(c.Snapshot) {
		f.advise(AddressMapAdvice)
	}
	for _, node := range dead {
		f.add(node, "%v", node.Err)
	}
}

// failureFlags is a warning even for a slot owner, because under a small
// cluster-node-timeout the flags come and go while the node serves.
func (c *checker) failureFlags() {
	if c.StaleAddresses() != nil { // they cause the flags, and have their own finding
		return
	}
	f := c.draft(Warning, FailedNode, "rcm reaches {list}, but peers report a failure")
	f.advise("open the bus ports, or allow more time: %s", c.command("set-timeout", "15000"))
	f.Nodes = c.Filter(func(n *cluster.Node) bool {
		return nodestate.Of(n) == nodestate.Ready && n.Flags.Has(cluster.FlagFailed|cluster.FlagSuspected)
	})
}

func (c *checker) handshakes() {
	f := c.draft(Warning, Handshake, "a handshake is unanswered on {list}")
	f.mend = c.fix("--forget-dead")
	for _, node := range c.Reachable() {
		if pending := addressesIn(node.View, func(m cluster.Member) bool { return m.Flags.Has(cluster.FlagHandshake) }); pending != nil {
			f.add(node, "%s waits for %s", node, phrase.List(pending))
		}
	}
}

// addressesIn returns the sorted addresses of the entries that keep accepts.
func addressesIn(view *cluster.View, keep func(cluster.Member) bool) []cluster.Address {
	addresses := list.Map(list.Filter(view.Members, keep), func(m cluster.Member) cluster.Address { return m.Address })
	return slices.SortedFunc(slices.Values(addresses), cluster.Address.Compare)
}

func (c *checker) unknownPeers() {
	f := c.draft(Warning, UnknownPeer, "some live nodes are unknown to {list}")
	f.mend = c.fix()
	lastKnownTo := map[cluster.NodeID]*cluster.Node{} // one map for all nodes, since a cluster can have a thousand
	for _, node := range c.Reachable() {
		for i := range node.View.Members {
			lastKnownTo[node.View.Members[i].ID] = node
		}
		if unknown := c.Filter(func(n *cluster.Node) bool { return n.Reachable() && lastKnownTo[n.ID] != node }); unknown != nil {
			f.add(node, "%s does not know %s", node, phrase.List(unknown))
		}
	}
}
