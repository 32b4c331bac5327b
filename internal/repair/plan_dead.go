package repair

import (
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// blockOnUnusable adds an obstacle for each node that is alive but cannot be queried. Any needed node
// may hold keys, and so may an unidentified server if a master may be missing.
func (p *planner) blockOnUnusable(masterMayBeMissing bool) (allAnswered bool) {
	allAnswered = true
	for _, node := range p.Filter(func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() }) {
		// Skip a node that may be gone, unless it could hold the last copy of a dead master's keys.
		if master := p.Node(node.MasterID); nodestate.MayBeGone(node) && (master == nil || master.Reachable() || master.Slots.IsZero()) {
			continue
		}
		needed := p.options.needs(p.Snapshot, node)
		if needed || !nodestate.Of(node).Transient() {
			p.block("%v", &nodestate.UnusableError{Node: node})
		}
		allAnswered = allAnswered && !needed
	}
	if masterMayBeMissing {
		for _, node := range p.Unidentified() {
			p.block("the server at %s may be a member with keys, and %s; %s", node, nodestate.Describe(node), nodestate.Advice(node))
			allAnswered = false
		}
	}
	return allAnswered
}

func (p *planner) sentTo(node *cluster.Node) cluster.SlotSet {
	return list.Union(p.masters, func(master *cluster.Node) cluster.SlotSet {
		return setslot.Marked(master.View.Migrating, node.ID).Intersect(master.Slots)
	})
}

func (p *planner) replaceDeadMasters() {
	for _, master := range list.Filter(p.Masters(), isUnreachable) {
		slots := master.Slots
		if slots.IsZero() && len(p.promotedTargets(master)) == 0 {
			slots = p.sentTo(master)
		}
		if slots.IsZero() {
			p.planOrphans(master)
		} else if abandoned := p.replace(master, slots); !abandoned {
			p.frozen, p.awaited[master.ID] = p.frozen.Union(slots).Union(p.sentTo(master)), true
		}
	}
}

// replace plans for a master that does not answer, and that has keys in the slots. It reports
// whether those keys are given up, so that other masters may take the slots.
func (p *planner) replace(master *cluster.Node, slots cluster.SlotSet) (abandoned bool) {
	replica, incomplete := p.bestReplica(master), ""
	if replica != nil {
		incomplete = p.whyIncomplete(replica, master)
	}
	restart := fmt.Sprintf("if it has a new address, name that too; otherwise %s", health.RestartAdvice(p.Snapshot, master))
	switch {
	case slices.ContainsFunc(append(p.Replicas(master.ID), master), func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() }):
		// A node of the shard is alive and unusable. That is an obstacle already, and it may have the most data.
	case !isDead(master):
		p.block("rcm cannot reach %s, but its peers still do; wait for cluster-node-timeout, or behind NAT add --address-map (%v)", master, master.Err)
	case replica != nil && incomplete == "":
		p.promote(p.promotion(replica, master))
	case nodestate.Hangs(master):
		p.block("%s %s; %s", master, nodestate.Describe(master), nodestate.Advice(master))
	case p.Unidentified() != nil:
		// That server is an obstacle already, and may be this master.
	case replica == nil && !p.options.Abandon:
		p.blockUnlessAbandoned("%s is dead with the keys of %s, and has no live replica%s; %s", master, phrase.Slots(slots), p.otherCopy(slots), restart)
	case replica == nil:
		return true
	case !p.options.Abandon:
		p.blockUnlessAbandoned("%s is dead, and its replica %s %s; %s", master, replica, incomplete, restart)
	default:
		step := p.promotion(replica, master)
		step.Abandons, step.Reason = true, step.Reason+"; it "+incomplete
		p.promote(step)
	}
	return false
}

// whyIncomplete is [health.WhyIncomplete], plus a reason that only the key counts by slot reveal.
func (p *planner) whyIncomplete(replica, master *cluster.Node) string {
	incomplete := health.WhyIncomplete(p.Snapshot, replica)
	if keys := p.total(replica); incomplete == "" && keys > 0 && !master.Slots.IsZero() && p.keysIn(replica, master.Slots) == 0 {
		return fmt.Sprintf("has no keys in the shard's slots: it synced its %s from another master", phrase.Count(keys, "key"))
	}
	return incomplete
}

// promotion uses an election if one can be won, and otherwise a takeover. A master votes only
// if it knows both the replica and the dead master, and only if the dead master has slots.
func (p *planner) promotion(replica, master *cluster.Node) Step {
	step := Step{Node: replica, Peer: master, Slots: master.Slots, Takeover: true, Reason: "its master is dead"}
	owners := p.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() })
	live := list.Filter(owners, (*cluster.Node).Reachable)
	voters := list.Filter(live, func(n *cluster.Node) bool {
		entry := n.View.Member(replica.ID)
		return n.View.Member(master.ID) != nil && entry != nil && entry.MasterID == master.ID
	})
	switch {
	case p.isRejoining():
		step.Isolated, step.Reason = true, step.Reason+", and with cluster-replica-validity-factor 0 the servers could elect any of its replicas"
	case 2*len(live) <= len(owners):
		step.Reason += ", and too few masters answer for an election"
	case 2*len(voters) <= len(owners):
		step.Reason += ", and masters that have forgotten it cannot vote"
	default:
		step.Takeover = master.Slots.IsZero()
	}
	switch keys := p.total(replica); {
	case p.whyIncomplete(replica, master) != "":
	case health.SyncedFromStranger(p.Snapshot, replica):
		step.Reason += fmt.Sprintf("; it synced its %s from a stranger at %s", phrase.Count(keys, "key"), discover.ReplicationSource(replica))
	case keys == 0 && replica.Info["role"] != "":
		step.Reason += "; it has no keys"
	}
	return step
}

// promotedTargets returns the live masters that seem to have replaced the dead target of a move, as its
// promoted replica would: they have a later epoch, and keys in slots that were being sent to it.
func (p *planner) promotedTargets(dead *cluster.Node) []*cluster.Node {
	sent := slices.Collect(p.sentTo(dead).All())
	return list.Filter(p.masters, func(n *cluster.Node) bool {
		return n.Epoch > dead.Epoch && slices.ContainsFunc(sent, func(slot cluster.Slot) bool { return !n.Slots.Has(slot) && p.Keys[n.ID][slot] > 0 })
	})
}

func (p *planner) forgetDead() {
	live := p.Reachable()
	for _, dead := range p.Filter(func(n *cluster.Node) bool { return !n.Reachable() && !p.awaited[n.ID] }) {
		if !isDead(dead) {
			p.block("rcm cannot reach %s, but its peers still do, so it is not forgotten (%v)", dead, dead.Err)
			continue
		}
		if !list.Every(liveReplicas(p.Snapshot, dead), func(orphan *cluster.Node) bool {
			master, _ := p.masterFor(orphan)
			return master != nil && p.follow(orphan, master, "its master is to be forgotten")
		}) {
			continue // a replica cannot forget its master
		}
		reason := "it is dead and owns no slots"
		if dead.Flags.Has(cluster.FlagNoAddress) {
			reason = "it has no address and owns no slots"
		}
		p.add(Step{Action: Forget, Node: dead, Peers: live, Reason: reason})
	}
	for _, node := range live {
		for _, member := range node.View.Members {
			if member.Flags.Has(cluster.FlagHandshake) && !isWithKnownPeer(node.View, member) {
				p.add(Step{Action: Forget, Node: &cluster.Node{Member: member}, Peers: []*cluster.Node{node}, Reason: "it does not answer a handshake"})
			}
		}
	}
}

// otherCopy returns a clause that names a server, other than a replica, with keys in a dead master's slots, or "".
func (p *planner) otherCopy(slots cluster.SlotSet) string {
	for _, node := range slices.Concat(p.masters, outsiderNodes(p.Cluster)) {
		if keys := p.keysIn(node, slots); keys > 0 && (node.Slots.IsZero() || p.Node(node.ID) == nil) {
			return "; " + node.String() + " has " + phrase.Count(keys, "key") + " in those slots, which would be kept, but rcm cannot tell whether those are all"
		}
	}
	return ""
}
