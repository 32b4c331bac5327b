package health

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// NotAMember is the finding that a given address leads to a server outside the cluster.
const NotAMember Code = "not-a-member"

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
	var peers []cluster.Address
	for _, member := range node.View.Members {
		if member.ID != node.ID && member.Address.Host != "" && !member.Flags.Has(cluster.FlagHandshake) {
			peers = append(peers, member.Address)
		}
	}
	membership := "knows no other node"
	switch {
	case peers != nil:
		slices.SortFunc(peers, cluster.Address.Compare)
		membership = "is in a cluster with " + phrase.List(peers)
	case !discover.IsAlone(node):
		membership = "is in a cluster whose other nodes it has lost"
	}
	return fmt.Sprintf("%s (%s) %s, and has %s and %s", node, node.ID.Short(), membership, phrase.Count(node.Info.Keys(), "key"), phrase.Count(node.Slots.Len(), "slot"))
}

func (c checker) outsiders() []Finding {
	var findings []Finding
	for _, outsider := range c.Outsiders {
		if !outsider.Given {
			continue
		}
		finding := Finding{
			Code: NotAMember, Severity: Warning, Nodes: []*cluster.Node{outsider.Node}, Details: []string{Identify(outsider.Node)},
			Message: fmt.Sprintf("%s is not in the cluster of %s", outsider, c.Entry),
			mend:    advice.Textf("leave it out if it was named by mistake, or join it: %s", c.fix()),
		}
		if outsider.Info.Keys() > 0 {
			finding.Severity = Error
		}
		switch {
		case !discover.IsAlone(outsider.Node):
			finding.mend = advice.Textf("name the nodes of one cluster at a time; 'rcm import' copies keys from one cluster to another")
		case IsBlank(c.Snapshot):
			finding.mend = BlankAdvice(c.Snapshot)
		}
		findings = append(findings, finding)
	}
	for _, node := range c.Unidentified() {
		findings = append(findings, Finding{
			Code: UnreachableNode, Severity: Warning, Details: causeOf(node), mend: advice.Textf("%s", nodestate.Advice(node)),
			Message: fmt.Sprintf("the server at %s %s, so rcm cannot tell whether it is a member", node, nodestate.Describe(node)),
		})
	}
	return findings
}
