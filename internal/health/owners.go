package health

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// The findings about masters that own slots and do not serve them.
const (
	UnreachableOwner Code = "unreachable-owner"
	RefusesWrites    Code = "refuses-writes"
	ClusterDown      Code = "cluster-down"
)

const abandonFlag = "--fix-with-unreachable-masters"

func isUnserving(node *cluster.Node) bool {
	return !node.Slots.IsZero() && nodestate.Of(node) != nodestate.Ready
}

func (c checker) unreachableOwners() []Finding {
	var findings []Finding
	for _, node := range c.Filter(isUnserving) {
		finding := Finding{
			Code: UnreachableOwner, Severity: Error, Nodes: []*cluster.Node{node}, Slots: node.Slots,
			Message: fmt.Sprintf("%s owns %s and cannot be reached", node, phrase.Slots(node.Slots)),
			Details: causeOf(node), mend: c.adviceOn(node),
		}
		if !isDown(node) || nodestate.Hangs(node) {
			finding.Message = fmt.Sprintf("%s owns %s and %s", node, phrase.Slots(node.Slots), nodestate.Describe(node))
		}
		for _, replica := range c.Replicas(node.ID) {
			if reason := WhyIncomplete(c.Snapshot, replica); isDown(node) && reason != "" {
				finding.Details = append(finding.Details, fmt.Sprintf("its replica %s %s", replica, reason))
			}
		}
		findings = append(findings, finding)
	}
	return findings
}

// adviceOn says what to do about an owner that is not serving. It prefers remedies that lose no data.
func (c checker) adviceOn(owner *cluster.Node) advice.Text {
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
	return advice.Textf("%s; otherwise %s, or abandon its data: %s", c.movedAdvice(), RestartAdvice(c.Snapshot, owner), c.fix(abandonFlag))
}

func (c checker) movedAdvice() advice.Text {
	fix := c.Fix(nil)
	fix.Cluster += ",OTHER,..."
	return advice.Textf("if nodes have new addresses, name them all: %s", fix)
}

// RestartAdvice says how to bring a dead master back. One that starts without its
// data empties its replicas.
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
	var findings []Finding
	for _, refusal := range refusals {
		findings = append(findings, Finding{
			Code: RefusesWrites, Severity: Error, Nodes: []*cluster.Node{refusal.Node}, Slots: refusal.Node.Slots,
			Message: refusal.Error(), mend: refusal.Remedy(s.Entry),
		})
	}
	return findings
}

// Down reports the nodes that answer CLUSTERDOWN. [Check] leaves this out so that it
// does not block changes: a new master is down for its first seconds. It reports
// nothing while slots are unserved, which is the usual cause and has its own findings.
func Down(s *cluster.Snapshot) []Finding {
	a := audit{Snapshot: s}
	if uncovered, _ := Coverage(a.Snapshot); !uncovered.IsZero() || slices.ContainsFunc(a.Nodes, isUnserving) {
		return nil
	}
	down := a.Filter(func(n *cluster.Node) bool { return n.Info["cluster_state"] == "fail" })
	finding := Finding{
		Code: ClusterDown, Severity: Warning, Nodes: down, Details: []string{a.name(down)},
		Message: "cluster_state is fail on %s, where clients get CLUSTERDOWN",
		mend:    advice.Textf("mend any other error first, and wait a few seconds after a start or a partition; if it stays, open the bus ports"),
	}
	if slices.ContainsFunc(down, func(n *cluster.Node) bool { return !n.Slots.IsZero() }) {
		finding.Severity = Error
	}
	return finding.ifAny("node")
}
