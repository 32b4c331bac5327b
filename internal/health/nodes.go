package health

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about nodes.
const (
	StaleAddress    Code = "stale-address"
	UnreachableNode Code = "unreachable-node"
	Stranger        Code = "stranger"
	FailedNode      Code = "failed-node"
	Handshake       Code = "handshake"
	UnknownPeer     Code = "unknown-peer"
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

func causeOf(node *cluster.Node) []string {
	if node.Err == nil {
		return nil
	}
	return []string{node.Err.Error()}
}

// staleAddresses is an error if the node in question owns slots: clients are
// redirected to the address that their node has for it.
func (c checker) staleAddresses() []Finding {
	finding := Finding{Code: StaleAddress, Severity: Warning, mend: c.fix()}
	for _, stale := range c.StaleAddresses() {
		finding.add(stale.Viewer, "%s has %s for %s", stale.Viewer, describeEntry(stale.Entry), stale.Peer)
		finding.Slots = finding.Slots.Union(stale.Peer.Slots)
	}
	finding.Nodes = slices.Compact(finding.Nodes) // the entries come grouped by viewer
	finding.Message = "live peers have no address, or an old one, on %s"
	if !finding.Slots.IsZero() {
		finding.Severity = Error
		finding.Message += ", where clients get a wrong MOVED for " + phrase.Slots(finding.Slots)
	}
	return finding.ifAny("node")
}

func describeEntry(entry *cluster.Member) string {
	if entry.Address.Host == "" {
		return "no address"
	}
	return fmt.Sprint("the old address ", entry.Address)
}

func (c checker) unreachableOthers() []Finding {
	dead := Finding{Code: UnreachableNode, Severity: Warning, mend: advice.Textf("start what is down, or name its new address, or forget it: %s", c.fix("--forget-dead"))}
	if OnlyEntryAnswers(c.Snapshot) {
		dead.mend = advice.Textf("%s", AddressMapAdvice)
	}
	var findings []Finding
	for _, node := range c.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		switch stranger, isStranger := errors.AsType[*cluster.StrangerError](node.Err); {
		case isStranger:
			findings = append(findings, Finding{
				Code: Stranger, Severity: Warning, Nodes: []*cluster.Node{node},
				Message: fmt.Sprintf("%s: %v", node, stranger),
				mend:    advice.Textf("if the node was replaced, forget the old one: %s", c.fix("--forget-dead")),
			})
		case !node.Slots.IsZero(), node.IsReplica() && nodestate.Of(node) == nodestate.Loading: // these have their own findings
		case isDown(node):
			dead.add(node, "%v", node.Err)
		default:
			findings = append(findings, Finding{
				Code: UnreachableNode, Severity: Warning, Nodes: []*cluster.Node{node},
				Message: fmt.Sprint(node, " ", nodestate.Describe(node)), Details: causeOf(node), mend: advice.Textf("%s", nodestate.Advice(node)),
			})
		}
	}
	if dead.Nodes == nil {
		return findings
	}
	dead.Message = fmt.Sprintf("%s without slots cannot be reached: %s", phrase.Count(len(dead.Nodes), "node"), phrase.List(dead.Nodes))
	return append(findings, dead)
}

// failureFlags is a warning even for a slot owner, because under a small
// cluster-node-timeout the flags come and go while the node serves.
func (c checker) failureFlags() []Finding {
	if c.StaleAddresses() != nil { // they cause the flags, and have their own finding
		return nil
	}
	flagged := c.Filter(func(n *cluster.Node) bool {
		return nodestate.Of(n) == nodestate.Ready && n.Flags.Has(cluster.FlagFailed|cluster.FlagSuspected)
	})
	return Finding{
		Code: FailedNode, Severity: Warning, Nodes: flagged,
		Message: "rcm reaches %s, but peers report a failure",
		mend:    advice.Textf("open the bus ports, or allow more time: %s", advice.Run("set-timeout", c.Entry.Address, "15000")),
	}.ifAnyAs(phrase.List(flagged))
}

func (c checker) handshakes() []Finding {
	finding := Finding{Code: Handshake, Severity: Warning, Message: "a handshake is unanswered on %s", mend: c.fix("--forget-dead")}
	for _, node := range c.Reachable() {
		var pending []cluster.Address
		for i := range node.View.Members {
			if member := &node.View.Members[i]; member.Flags.Has(cluster.FlagHandshake) {
				pending = append(pending, member.Address)
			}
		}
		if pending != nil {
			slices.SortFunc(pending, cluster.Address.Compare)
			finding.add(node, "%s waits for %s", node, phrase.List(pending))
		}
	}
	return finding.ifAnyAs(phrase.List(finding.Nodes))
}

func (c checker) unknownPeers() []Finding {
	finding := Finding{Code: UnknownPeer, Severity: Warning, Message: "some live nodes are unknown to %s", mend: c.fix()}
	reachable := c.Reachable()
	for _, node := range reachable {
		if knowsAll(c.Snapshot, node, len(reachable)) {
			continue
		}
		if unknown := UnknownTo(node, reachable); len(unknown) > 0 {
			finding.add(node, "%s does not know %s", node, phrase.List(unknown))
		}
	}
	return finding.ifAnyAs(phrase.List(finding.Nodes))
}

// knowsAll is a fast path for the usual case: unlike [UnknownTo], it builds no set of IDs.
func knowsAll(s *cluster.Snapshot, node *cluster.Node, reachable int) bool {
	for i := range node.View.Members {
		if peer := s.Node(node.View.Members[i].ID); peer != nil && peer.Reachable() {
			reachable--
		}
	}
	return reachable == 0
}

// UnknownTo returns those of the peers that a reachable node has not met.
func UnknownTo(node *cluster.Node, peers []*cluster.Node) []*cluster.Node {
	known := make(map[cluster.NodeID]bool, len(node.View.Members))
	for i := range node.View.Members {
		known[node.View.Members[i].ID] = true
	}
	return slices.DeleteFunc(slices.Clone(peers), func(peer *cluster.Node) bool { return known[peer.ID] })
}
