package health

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/advice"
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

// RestartAdvice says how to bring a dead master back. It warns that a master which
// starts without its data would empty its replicas.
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
