package health

import (
	"errors"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about nodes.
const (
	UnreachableOwner Code = "unreachable-owner"
	UnreachableNode  Code = "unreachable-node"
	Stranger         Code = "stranger"
	FailedNode       Code = "failed-node"
	Handshake        Code = "handshake"
	UnknownPeer      Code = "unknown-peer"
	ClusterDown      Code = "cluster-down"
)

// AddressMapAdvice is what to try if [OnlyEntryAnswers].
const AddressMapAdvice = "if the nodes are behind NAT, Docker or a port-forward, add --address-map ANNOUNCED=REACHABLE"

// OnlyEntryAnswers tells a network that hides the nodes from nodes that are dead.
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

func unreachableOwners(s *cluster.Snapshot) []Finding {
	var findings []Finding
	hidden := OnlyEntryAnswers(s)
	for _, node := range s.Filter(func(n *cluster.Node) bool { return nodestate.Of(n) != nodestate.Ready && !n.Slots.IsZero() }) {
		finding := Finding{
			Code: UnreachableOwner, Severity: Error, Nodes: []*cluster.Node{node}, Slots: node.Slots,
			Message: fmt.Sprintf("%s owns %s and cannot be reached", node, phrase.Slots(node.Slots)),
			Details: causeOf(node),
		}
		switch {
		case !isDown(node):
			finding.Message = fmt.Sprintf("%s owns %s and %s", node, phrase.Slots(node.Slots), nodestate.Of(node))
			finding.Mend = nodestate.Advice(node)
		case hidden:
			finding.Mend = "only the entry node answers; " + AddressMapAdvice
		case slices.ContainsFunc(s.Replicas(node.ID), func(n *cluster.Node) bool { return !isDown(n) }):
			finding.Mend = fixCommand(s)
		default:
			finding.Mend = "start it again, or abandon its data: " + fixCommand(s, "--fix-with-unreachable-masters")
		}
		findings = append(findings, finding)
	}
	return findings
}

func unreachableOthers(s *cluster.Snapshot) []Finding {
	dead := Finding{Code: UnreachableNode, Severity: Warning, Mend: "start what is down, or forget it: " + fixCommand(s, "--forget-dead")}
	if OnlyEntryAnswers(s) {
		dead.Mend = AddressMapAdvice
	}
	var findings []Finding
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		switch stranger, isStranger := errors.AsType[*cluster.StrangerError](node.Err); {
		case isStranger:
			findings = append(findings, Finding{
				Code: Stranger, Severity: Warning, Nodes: []*cluster.Node{node},
				Message: fmt.Sprintf("%s: %v", node, stranger),
				Mend:    "if the node was replaced, forget the old one: " + fixCommand(s, "--forget-dead"),
			})
		case !node.Slots.IsZero(), node.IsReplica() && nodestate.Of(node) == nodestate.Loading: // these have their own findings
		case isDown(node):
			dead.Nodes, dead.Details = append(dead.Nodes, node), append(dead.Details, node.Err.Error())
		default:
			findings = append(findings, Finding{
				Code: UnreachableNode, Severity: Warning, Nodes: []*cluster.Node{node},
				Message: fmt.Sprint(node, " ", nodestate.Of(node)), Details: causeOf(node), Mend: nodestate.Advice(node),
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
func failureFlags(s *cluster.Snapshot) []Finding {
	flagged := s.Filter(func(n *cluster.Node) bool {
		return nodestate.Of(n) == nodestate.Ready && n.Flags.Has(cluster.FlagFailed|cluster.FlagSuspected)
	})
	if flagged == nil {
		return nil
	}
	return []Finding{{
		Code: FailedNode, Severity: Warning, Nodes: flagged,
		Message: fmt.Sprintf("rcm reaches %s, but peers report a failure", phrase.List(flagged)),
		Mend:    fmt.Sprintf("open the bus ports, or allow more time: rcm set-timeout %s 15000", s.Entry.Address),
	}}
}

func handshakes(s *cluster.Snapshot) []Finding {
	finding := Finding{Code: Handshake, Severity: Warning, Mend: fixCommand(s, "--forget-dead")}
	for _, node := range s.Reachable() {
		var pending []cluster.Address
		for i := range node.View.Members {
			if member := &node.View.Members[i]; member.Flags.Has(cluster.FlagHandshake) {
				pending = append(pending, member.Address)
			}
		}
		if pending != nil {
			slices.SortFunc(pending, cluster.Address.Compare)
			finding.Nodes = append(finding.Nodes, node)
			finding.Details = append(finding.Details, fmt.Sprintf("%s waits for %s", node, phrase.List(pending)))
		}
	}
	if finding.Nodes == nil {
		return nil
	}
	finding.Message = "a handshake is unanswered on " + phrase.List(finding.Nodes)
	return []Finding{finding}
}

func unknownPeers(s *cluster.Snapshot) []Finding {
	finding := Finding{Code: UnknownPeer, Severity: Warning, Mend: fixCommand(s)}
	reachable := s.Reachable()
	for _, node := range reachable {
		if knowsAll(s, node, len(reachable)) {
			continue
		}
		if unknown := UnknownTo(node, reachable); unknown != nil {
			finding.Nodes = append(finding.Nodes, node)
			finding.Details = append(finding.Details, fmt.Sprintf("%s does not know %s", node, phrase.List(unknown)))
		}
	}
	if finding.Nodes == nil {
		return nil
	}
	finding.Message = "some live nodes are unknown to " + phrase.List(finding.Nodes)
	return []Finding{finding}
}

// knowsAll spares the usual case a set of every ID for every node.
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
	var unknown []*cluster.Node
	for _, peer := range peers {
		if !known[peer.ID] {
			unknown = append(unknown, peer)
		}
	}
	return unknown
}

// downNodes belongs to the audit, because it must not stand in the way of a
// change: a new master is down for its first seconds. Unserved slots are the
// usual cause, and have findings of their own.
func (a audit) downNodes() []Finding {
	if uncovered, _ := Coverage(a.Snapshot); !uncovered.IsZero() || unreachableOwners(a.Snapshot) != nil {
		return nil
	}
	down := a.Filter(func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" })
	return Finding{
		Code: ClusterDown, Severity: Warning, Nodes: down, Details: []string{a.name(down)},
		Message: "cluster_state is fail on %s, where clients get CLUSTERDOWN",
		Mend:    "wait a few seconds after a start or a partition; if it stays, open the bus ports",
	}.ifAny("node")
}
