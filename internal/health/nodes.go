package health

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func isUnserving(node *cluster.Node) bool {
	return !node.Slots.IsZero() && nodestate.Of(node) != nodestate.Ready
}

func (c *checker) unreachableOwners() {
	for _, node := range c.Filter(isUnserving) {
		state := nodestate.Describe(node)
		if isDown(node) && !nodestate.Hangs(node) {
			state = "cannot be reached"
		}
		f := c.draft(Error, UnreachableOwner, "%s owns {slots} and %s", node, state)
		f.Nodes, f.Slots, f.mend = []*cluster.Node{node}, node.Slots, c.adviceOn(node)
		if node.Err != nil {
			f.detail("%v", node.Err)
		}
		for _, replica := range c.Replicas(node.ID) {
			if reason := WhyIncomplete(c.Snapshot, replica); isDown(node) && reason != "" {
				f.detail("its replica %s %s", replica, reason)
			}
		}
	}
}

// adviceOn says what to do about an owner that is not serving. It prefers remedies that lose no data.
func (c *checker) adviceOn(owner *cluster.Node) advice.Text {
	replicas := slices.DeleteFunc(c.Replicas(owner.ID), isDown)
	switch {
	case !isDown(owner):
		return advice.Textf("%s", nodestate.Advice(owner))
	case OnlyEntryAnswers(c.Snapshot):
		return advice.Textf("%s; %s", c.movedAdvice(), AddressMapAdvice)
	case c.Unidentified() != nil:
		return advice.Textf("it may be the server at %s; check again when that answers", c.Unidentified()[0])
	case slices.ContainsFunc(replicas, func(n *cluster.Node) bool { return WhyIncomplete(c.Snapshot, n) == "" }):
		return c.fix()
	case nodestate.Hangs(owner):
		return advice.Textf("%s", nodestate.Advice(owner))
	}
	return advice.Textf("%s; otherwise %s, or abandon its data: %s", c.movedAdvice(), RestartAdvice(c.Snapshot, owner), c.fix("--fix-with-unreachable-masters"))
}

func (c *checker) movedAdvice() advice.Text {
	fix := c.Fix(nil)
	fix.Cluster += ",OTHER,..."
	return advice.Textf("if nodes have new addresses, name them all: %s", fix)
}

// RestartAdvice says how to bring a dead master back, and warns that an empty one would empty its replicas.
func RestartAdvice(s *cluster.Snapshot, master *cluster.Node) string {
	restart := "start it again"
	if master.Address.Host == "" {
		restart += " with its own nodes.conf (another server has taken its address)"
	}
	if slices.ContainsFunc(s.Replicas(master.ID), func(n *cluster.Node) bool { return n.Info.Keys() > 0 }) {
		restart += " if it still has its data, which its replicas will copy"
	}
	return restart
}

// Refusals reports the owners that refuse writes.
func Refusals(s *cluster.Snapshot, refusals []*nodestate.WriteRefusal) []Finding {
	c := checkerOf(s)
	for _, refusal := range refusals {
		f := c.draft(Error, RefusesWrites, "%v", refusal)
		f.Nodes, f.Slots, f.mend = []*cluster.Node{refusal.Node}, refusal.Node.Slots, refusal.Remedy(s.Entry)
	}
	return c.findings()
}

// Down reports the nodes that answer CLUSTERDOWN. It is not part of [Check], whose errors block
// changes, because a new master is down for its first seconds.
func Down(s *cluster.Snapshot) []Finding {
	// Unserved slots are the usual cause, and have their own findings.
	if uncovered, _ := Coverage(s); !uncovered.IsZero() || slices.ContainsFunc(s.Nodes, isUnserving) {
		return nil
	}
	c := checkerOf(s)
	f := c.draft(Warning, ClusterDown, "cluster_state is fail on {nodes}, where clients get CLUSTERDOWN")
	f.advise("mend any other error first, and wait a few seconds after a start or a partition; if it stays, open the bus ports")
	down := c.Filter(func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" })
	f.addAll(down, c.names(down))
	if slices.ContainsFunc(down, func(n *cluster.Node) bool { return !n.Slots.IsZero() }) {
		f.Severity = Error
	}
	return c.findings()
}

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

// staleAddresses is an error if the peer owns slots, since clients are redirected to its wrong address.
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

// failureFlags only warns, even of an owner: under a small cluster-node-timeout, flags come and go while it serves.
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

// IsBlank reports whether the cluster is one server that has no slot and no key.
func IsBlank(s *cluster.Snapshot) bool {
	return len(s.Nodes) == 1 && s.Entry.Slots.IsZero() && s.Entry.Info.Keys() == 0
}

// BlankAdvice says what to do if [IsBlank].
func BlankAdvice(s *cluster.Snapshot) advice.Text {
	join := advice.Command{Name: "add-node", Newcomer: s.Entry.String(), Args: []string{"MEMBER"}}
	return advice.Textf("start a cluster: %s; or join one: %s", advice.Run("create", s.Entry, "OTHER..."), join)
}

// Identify describes a live node, as in "10.0.0.1:7000 knows no other node, and has 5 keys and no slots".
func Identify(node *cluster.Node) string {
	peers := addressesIn(node.View, func(m cluster.Member) bool {
		return m.ID != node.ID && m.Address.Host != "" && !m.Flags.Has(cluster.FlagHandshake)
	})
	membership := "knows no other node"
	switch {
	case peers != nil:
		membership = "is in a cluster with " + phrase.List(peers)
	case !discover.IsAlone(node):
		membership = "is in a cluster whose other nodes it has lost"
	}
	return fmt.Sprintf("%s (%s) %s, and has %s and %s", node, node.ID.Short(), membership, phrase.Count(node.Info.Keys(), "key"), phrase.Count(node.Slots.Len(), "slot"))
}

func (c *checker) outsiders() {
	for _, outsider := range list.Filter(c.Outsiders, func(o discover.Outsider) bool { return o.Given }) {
		f := c.draft(Warning, NotAMember, "%s is not in the cluster of %s", outsider, c.Entry)
		f.add(outsider.Node, "%s", Identify(outsider.Node))
		if outsider.Info.Keys() > 0 {
			f.Severity = Error
		}
		switch {
		case !discover.IsAlone(outsider.Node):
			f.advise("name the nodes of one cluster at a time; 'rcm import' copies keys from one cluster to another")
		case IsBlank(c.Snapshot):
			f.mend = BlankAdvice(c.Snapshot)
		default:
			f.advise("leave it out if it was named by mistake, or join it: %s", c.fix())
		}
	}
	for _, node := range c.Unidentified() {
		f := c.draft(Warning, UnreachableNode, "the server at %s %s, so rcm cannot tell whether it is a member", node, nodestate.Describe(node))
		f.advise("%s", nodestate.Advice(node))
		f.detail("%v", node.Err)
	}
}
