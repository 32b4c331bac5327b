package repair

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/gossip"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// classifyOutsiders splits the outsiders that may join. Holders have the only copy of some slots' keys,
// as after the loss of a nodes.conf, and join as masters. The others join as replicas.
func (p *planner) classifyOutsiders() (holders, others []*cluster.Node) {
	outsiders := slices.SortedStableFunc(slices.Values(p.Outsiders), func(a, b discover.Outsider) int { return cmp.Compare(p.total(b.Node), p.total(a.Node)) })
	lacking := p.slotsWithoutCopy()
	var foreign []string
	for _, o := range outsiders {
		keys := p.total(o.Node)
		// An outsider with every slot may be a cluster of its own. It is a holder only if
		// most of its keys are in unserved slots, not merely in the slots of an empty master.
		isWhole := o.Slots.Len() == cluster.SlotCount
		isHolder := 2*p.keysIn(o.Node, lacking) > keys && (!isWhole || 2*p.keysIn(o.Node, p.unserved()) > keys)
		switch {
		case !o.Given && isHolder:
			p.block("%s has taken the address of a lost node, and holds keys that have no other copy; name it too: %s", o, p.Fix([]cluster.Address{o.Address}))
		case !o.Given:
		case !discover.IsAlone(o.Node):
			foreign = append(foreign, health.Identify(o.Node))
		case !isReady(o.Node):
			p.block("%s is loading its data; wait until it has loaded it", o)
		case !p.options.RescueStrays && ((keys > 0 || isWhole) && !p.hasLostNode() || keys > 0 && isWhole && !isHolder):
			p.block("%s, so it may not belong to the cluster of %s; leave it out, or to empty it into the rescue file and join it, add --rescue-strays", health.Identify(o.Node), p.Entry)
		case isHolder:
			holders, lacking = append(holders, o.Node), lacking.Minus(p.slotsWithKeys(o.Node))
		default:
			others = append(others, o.Node)
		}
	}
	if foreign != nil {
		p.block("the addresses lead to different clusters, and joining them would delete keys: %s; %s", health.Identify(p.Entry), strings.Join(foreign, "; "))
	}
	return holders, others
}

func (p *planner) slotsWithoutCopy() cluster.SlotSet {
	slots := cluster.AllSlots().Minus(list.Union(p.masters, p.slotsWithKeys))
	for _, node := range p.Reachable() {
		if own := rescue.ReadableSlots(node); p.keysIn(node, own) > 0 {
			slots = slots.Minus(own)
		}
	}
	return slots
}

// mayReplace reports whether a holder can join now. Its data could be an old copy
// of a dead master's, so it replaces that master only with [Options.Abandon].
func (p *planner) mayReplace(holder *cluster.Node) bool {
	return p.options.Abandon || !slices.ContainsFunc(p.Nodes, func(n *cluster.Node) bool { return !n.Reachable() && p.keysIn(holder, n.Slots) > 0 })
}

func (p *planner) join(outsiders []*cluster.Node) {
	for _, node := range outsiders {
		master, reason := p.masterFor(node)
		step := Step{Action: Join, Node: node, Peer: master, Keys: p.total(node), Reason: "it is in no cluster, and " + reason}
		if master != nil && p.admit(&step) && p.protectKeys(node, master, "it is emptied before it joins") {
			p.add(step)
			p.adopted[master]++
		}
	}
}

// rejoin plans MEETs between the live nodes that cannot reach each other, and
// reports whether there are any. Once they meet, an outranked master deletes its
// keys and a replica syncs from its master, so it first plans to protect those keys.
func (p *planner) rejoin(holders []*cluster.Node) bool {
	members := p.Filter(isReady)
	if p.planMeets(members, holders); len(p.Steps)+len(p.Obstacles) == 0 {
		return false
	}
	p.holders = holders
	for i := range p.Steps {
		p.admit(&p.Steps[i])
	}
	for _, holder := range list.Filter(holders, func(n *cluster.Node) bool { return !n.Slots.IsZero() }) {
		p.add(Step{Action: Withdraw, Node: holder, Slots: holder.Slots, Keys: p.total(holder), Reason: "it joins without a claim, since an outranked one would cost it its keys"})
	}
	if len(p.Obstacles) > 0 || !p.blockOnUnusable(true) || !p.protectMasters(members) || !p.protectReplicas(members) {
		p.Steps = nil
	}
	return true
}

func (p *planner) planMeets(members, holders []*cluster.Node) {
	live := slices.Concat(members, holders)
	for _, node := range live {
		known := map[cluster.NodeID]*cluster.Member{}
		for i := range node.View.Members {
			known[node.View.Members[i].ID] = &node.View.Members[i]
		}
		for _, peer := range live {
			entry := known[peer.ID]
			if peer == node || entry != nil && discover.HasLink(entry) {
				continue
			}
			target, reason := p.MeetTarget(peer).Address, "it has old addresses for them"
			switch shared := node.Slots.Intersect(peer.Slots); {
			case entry == nil && !shared.IsZero() && !slices.Contains(holders, node) && !slices.Contains(holders, peer) && !haveCommonOwner(node, peer):
				p.block("%s does not know %s and both claim %s, so they may be in different clusters, and joining them would delete keys", node, peer, phrase.Slots(shared))
				return
			case entry == nil:
				reason = "it does not know them"
			case entry.Address == target:
				continue // the node reconnects by itself
			}
			if gossip.CanAddress(p.MeetTarget(node).Address, target) {
				p.add(Step{Action: Rejoin, Node: node, Peers: []*cluster.Node{peer}, Reason: reason})
			}
		}
	}
}

func haveCommonOwner(a, b *cluster.Node) bool {
	return slices.ContainsFunc(a.View.Members, func(m cluster.Member) bool {
		other := b.View.Member(m.ID)
		return other != nil && !m.Slots.IsZero() && !other.Slots.IsZero()
	})
}

type claimant struct {
	id    cluster.NodeID
	epoch uint64
}

// claimsIn returns every claim in any view, since nodes pass on the claims of other nodes, even dead ones.
func claimsIn(nodes []*cluster.Node) map[claimant]cluster.SlotSet {
	claims := map[claimant]cluster.SlotSet{}
	for _, node := range nodes {
		for _, member := range node.View.Members {
			if who := (claimant{member.ID, member.Epoch}); !member.Slots.IsZero() && !claims[who].Equal(member.Slots) {
				claims[who] = claims[who].Union(member.Slots)
			}
		}
	}
	return claims
}

// protectMasters protects the keys of the masters that would be outranked once the nodes meet.
func (p *planner) protectMasters(members []*cluster.Node) bool {
	claims := claimsIn(members)
	var demoted []*cluster.Node
	for _, master := range list.Filter(p.masters, isReady) {
		var lost cluster.SlotSet
		outranked := true // by epoch, so that the servers would decide the same way
		for who, slots := range claims {
			if shared := slots.Intersect(master.Slots); who.id != master.ID && !shared.IsZero() && p.yields(master, who, shared) {
				lost, outranked = lost.Union(shared), outranked && who.epoch > master.Epoch
			}
		}
		switch rival := p.rivalFor(lost, master); {
		case lost.IsZero():
		case outranked && rival != nil && (p.total(master) == 0 || p.tookOver(rival, master) && p.keysIn(master, p.readable(master)) == p.total(master)):
			p.successors[master.ID], demoted = rival, append(demoted, master)
		default:
			p.withdraw(master, lost)
		}
	}
	return list.Every(demoted, func(master *cluster.Node) bool {
		return p.protectKeys(master, p.successors[master.ID], "its replica has taken over, and it will sync from there")
	})
}

func (p *planner) withdraw(node *cluster.Node, slots cluster.SlotSet) {
	p.add(Step{Action: Withdraw, Node: node, Slots: slots, Keys: p.keysIn(node, slots), Reason: "another master claims them too, and the one that is outranked would delete its keys; do not restart it before the repair ends"})
}

// yields reports whether a master is to lose slots to another claim. Of two live masters, the one that
// serves clients keeps them, whatever its epoch, since it has the newer data.
func (p *planner) yields(master *cluster.Node, who claimant, slots cluster.SlotSet) bool {
	rival := p.Node(who.id)
	if rival == nil || !rival.Reachable() || rival.Slots.Intersect(slots).IsZero() {
		return who.epoch > master.Epoch
	}
	if isServing(master) != isServing(rival) {
		return isServing(rival)
	}
	return cmp.Or(cmp.Compare(master.Epoch, rival.Epoch), cmp.Compare(p.total(master), p.total(rival)), cmp.Compare(master.ID, rival.ID)) < 0
}

// isServing requires links to a majority of masters as well as cluster_state:ok. A
// master that starts up cut off from its peers reports ok until it flags them as PFAIL.
func isServing(master *cluster.Node) bool {
	margin := 0
	for i := range master.View.Members {
		switch entry := &master.View.Members[i]; {
		case entry.Slots.IsZero():
		case entry.ID == master.ID || discover.HasLink(entry):
			margin++
		default:
			margin--
		}
	}
	return margin > 0 && master.Info["cluster_state"] == "ok"
}

// rivalFor returns the other live master with the strongest claim to any of the slots, or nil.
func (p *planner) rivalFor(slots cluster.SlotSet, node *cluster.Node) *cluster.Node {
	rivals := list.Filter(p.masters, func(n *cluster.Node) bool { return n != node && !n.Slots.Intersect(slots).IsZero() })
	if len(rivals) == 0 {
		return nil
	}
	return slices.MaxFunc(rivals, func(a, b *cluster.Node) int { return cmp.Compare(a.Epoch, b.Epoch) })
}

// tookOver reports whether master seems to be the promoted replica of node's shard: node still lists it as
// a replica there, and it has at least half as many keys. Keys that only node has were then changed or
// deleted by clients, or lost in the failover.
func (p *planner) tookOver(master, node *cluster.Node) bool {
	entry, slots := node.View.Member(master.ID), rescue.ReadableSlots(node)
	return entry != nil && entry.MasterID == cmp.Or(node.MasterID, node.ID) && 2*p.keysIn(master, slots) >= p.keysIn(node, slots)
}

// protectReplicas protects the keys of the replicas that would resync once the nodes meet.
func (p *planner) protectReplicas(members []*cluster.Node) bool {
	return list.Every(p.Masters(), p.promoteBeforeRejoin) && list.Every(list.Filter(members, (*cluster.Node).IsReplica), func(replica *cluster.Node) bool {
		// A promotion has protected the keys of its whole shard.
		protected := slices.ContainsFunc(p.promoted(), func(n *cluster.Node) bool { return n.MasterID == replica.MasterID })
		source := p.nextSource(replica)
		return protected || source == nil || p.protectKeys(replica, source, fmt.Sprintf("it will sync from %s", source))
	})
}

// nextSource returns the master that a replica will sync from once the nodes meet, or nil if nothing changes.
func (p *planner) nextSource(replica *cluster.Node) *cluster.Node {
	root, entry := health.RootMaster(p.Snapshot, replica), replica.View.Member(replica.MasterID)
	switch {
	case root == nil || entry == nil:
		return nil
	case p.successors[root.ID] != nil:
		return p.successors[root.ID]
	case !root.Reachable():
		return p.rivalFor(entry.Slots, replica)
	case root.ID == replica.MasterID && discover.HasLink(entry):
		return nil
	}
	return root
}
