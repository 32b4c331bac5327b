package repair

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/gossip"
	"github.com/rcm-cli/rcm/internal/nodestate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// wayTo returns where a node's peers can reach it. An address with another port
// than the node's own leads through a port-forward, and is of no use to them.
func (s State) wayTo(node *cluster.Node) *cluster.Member {
	way := *node.View.Own()
	if given, ok := s.Given[node.ID]; ok && given.Port == way.Address.Port {
		way.Address = given
	} else {
		way.Address.Host = node.Address.Host
	}
	return &way
}

func (p *planner) rejoin() {
	live := p.Filter(func(n *cluster.Node) bool { return nodestate.Of(n) == nodestate.Ready })
	for _, node := range live {
		known := map[cluster.NodeID]*cluster.Member{}
		for i := range node.View.Members {
			known[node.View.Members[i].ID] = &node.View.Members[i]
		}
		for _, peer := range live {
			entry := known[peer.ID]
			if peer == node || entry != nil && entry.Linked && !isFlagged(entry) {
				continue
			}
			way, reason := p.wayTo(peer).Address, "it has old addresses for them"
			switch shared := node.Slots.Intersect(peer.Slots); {
			case entry == nil && !shared.IsZero():
				p.Steps, p.Obstacles = nil, []Obstacle{{Text: fmt.Sprintf(
					"%s does not know %s and both claim %s, so they may be in different clusters, and joining them would delete keys", node, peer, phrase.Slots(shared))}}
				return
			case entry == nil:
				reason = "it does not know them"
			case entry.Address == way:
				continue // the link mends by itself
			}
			if gossip.CanName(p.wayTo(node).Address, way) {
				p.add(Step{Action: Rejoin, Node: node, Peers: []*cluster.Node{peer}, Reason: reason})
			}
		}
	}
}

func isFlagged(member *cluster.Member) bool {
	return member.Flags.Has(cluster.FlagFailed | cluster.FlagSuspected | cluster.FlagNoAddress)
}

// isDead tells a node that is down from one that only rcm cannot reach.
func isDead(node *cluster.Node) bool {
	return nodestate.Of(node) == nodestate.Down && (isFlagged(&node.Member) || !node.Linked) || nodestate.MayBeGone(node)
}

// noteUnusable makes an obstacle of each node that is alive and cannot be asked. It
// reports whether all the needed ones could be, since any of them may hold keys.
func (p *planner) noteUnusable() (allHeard bool) {
	allHeard = true
	for _, node := range p.Filter(func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() }) {
		// Even such a node may hold the last copy of a dead master's keys.
		if master := p.Node(node.MasterID); nodestate.MayBeGone(node) && (master == nil || master.Reachable() || master.Slots.IsZero()) {
			continue
		}
		needed := p.options.Needs(p.Snapshot, node)
		if needed || !nodestate.Of(node).Passing() {
			p.block(false, "%v", &nodestate.UnusableError{Node: node})
		}
		allHeard = allHeard && !needed
	}
	return allHeard
}

// sentTo returns the slots whose keys have begun to move to a node.
func (p *planner) sentTo(node *cluster.Node) cluster.SlotSet {
	var slots []cluster.Slot
	for _, master := range p.masters {
		for slot, target := range master.View.Migrating {
			if target == node.ID && master.Slots.Has(slot) {
				slots = append(slots, slot)
			}
		}
	}
	return cluster.SlotsOf(slots...)
}

func (p *planner) replaceDeadMasters() {
	owners := p.Filter(func(n *cluster.Node) bool { return !n.Slots.IsZero() })
	hasMajority := 2*len(keep(owners, (*cluster.Node).Reachable)) > len(owners)
	for _, master := range p.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Reachable() }) {
		slots := master.Slots
		if slots.IsZero() && len(p.heirsOf(master)) == 0 {
			slots = p.sentTo(master)
		}
		if slots.IsZero() {
			continue
		}
		heir := p.bestReplica(master)
		neverSynced := heir != nil && heir.Info["master_link_down_since_seconds"] == "-1"
		switch {
		case slices.ContainsFunc(append(p.Replicas(master.ID), master), func(n *cluster.Node) bool { return nodestate.Of(n).Unusable() }):
			// It is an obstacle already, and may have the most data.
		case !isDead(master):
			p.block(false, "rcm cannot reach %s, but its peers still do; wait for cluster-node-timeout, or behind NAT add --address-map (%v)", master, master.Err)
		case heir == nil && p.options.Abandon:
			continue
		case heir == nil:
			p.block(true, "%s is dead with the keys of %s, and has no live replica", master, phrase.Slots(slots))
		case neverSynced && !p.options.Abandon:
			p.block(true, "%s is dead, and its replica %s has not synced since it started, so it may lack keys", master, heir)
		default:
			step := Step{Action: Promote, Node: heir, Peer: master, Slots: master.Slots, Abandons: neverSynced, Reason: "its master is dead"}
			// Only a master with slots can be voted out.
			if step.Takeover = !hasMajority || master.Slots.IsZero(); !hasMajority {
				step.Reason += ", and too few masters answer for an election"
			}
			p.add(step)
		}
		p.frozen, p.awaited[master.ID] = p.frozen.Union(slots).Union(p.sentTo(master)), true
	}
}

// heirsOf returns the live masters that import slots whose keys were sent to a
// dead one. Its replica would, after taking over.
func (p *planner) heirsOf(dead *cluster.Node) []*cluster.Node {
	sent := p.sentTo(dead)
	return keep(p.masters, func(n *cluster.Node) bool {
		for slot := range sent.All() {
			if !n.Slots.Has(slot) && p.Keys[n.ID][slot] > 0 {
				return n.Epoch > dead.Epoch
			}
		}
		return false
	})
}

func (p *planner) block(needsAbandon bool, format string, args ...any) {
	p.Obstacles = append(p.Obstacles, Obstacle{fmt.Sprintf(format, args...), needsAbandon})
}

// bestReplica returns the live replica with the most of its master's writes, or nil.
func (p *planner) bestReplica(master *cluster.Node) *cluster.Node {
	replicas := keep(p.Replicas(master.ID), (*cluster.Node).Reachable)
	if len(replicas) == 0 {
		return nil
	}
	return slices.MaxFunc(replicas, func(a, b *cluster.Node) int {
		return cmp.Or(cmp.Compare(a.Info.Int("slave_repl_offset"), b.Info.Int("slave_repl_offset")), cmp.Compare(a.Info.Keys(), b.Info.Keys()))
	})
}

func (p *planner) forgetDead() {
	live := p.Reachable()
	adopted := map[*cluster.Node]int{}
	for _, dead := range p.Filter(func(n *cluster.Node) bool { return !n.Reachable() && !p.awaited[n.ID] }) {
		if !isDead(dead) {
			p.block(false, "rcm cannot reach %s, but its peers still do, so it is not forgotten (%v)", dead, dead.Err)
			continue
		}
		owners := keep(p.masters, func(n *cluster.Node) bool { return !n.Slots.IsZero() })
		for _, orphan := range keep(p.Replicas(dead.ID), func(n *cluster.Node) bool { return n.Reachable() && len(owners) > 0 }) {
			master := slices.MinFunc(owners, func(a, b *cluster.Node) int {
				return cmp.Compare(len(p.Replicas(a.ID))+adopted[a], len(p.Replicas(b.ID))+adopted[b])
			})
			adopted[master]++
			p.add(Step{Action: Follow, Node: orphan, Peer: master, Reason: "its master is to be forgotten"})
		}
		reason := "it is dead and owns no slots"
		if dead.Flags.Has(cluster.FlagNoAddress) {
			reason = "it has no address and owns no slots"
		}
		p.add(Step{Action: Forget, Node: dead, Peers: live, Reason: reason})
	}
	for _, node := range live {
		for _, member := range node.View.Members {
			if member.Flags.Has(cluster.FlagHandshake) && !isNeedless(node.View, member) {
				p.add(Step{Action: Forget, Node: &cluster.Node{Member: member}, Peers: []*cluster.Node{node}, Reason: "it does not answer a handshake"})
			}
		}
	}
}
