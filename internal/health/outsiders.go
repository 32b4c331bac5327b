package health

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
