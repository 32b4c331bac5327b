package repair

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func (p *planner) promote(step Step) bool {
	step.Action = Promote
	if node := step.Node; compat.PromotionDeletesStrays.On(node) {
		step.Lost = p.excess(node, p.slotsWithKeys(node).Minus(rescue.ReadableSlots(node)).Minus(node.View.Open()))
	}
	if !p.acceptLoss(&step, "a promoted Valkey replica deletes the keys of other shards") || !p.admit(&step) ||
		!p.protectSiblings(step.Node, "it will sync from the promoted replica") {
		return false
	}
	p.add(step)
	return true
}

func (p *planner) bestReplica(master *cluster.Node) *cluster.Node {
	replicas := p.readyReplicas(master.ID)
	if len(replicas) == 0 {
		return nil
	}
	holds := func(n *cluster.Node) int64 { return min(p.keysIn(n, rescue.ReadableSlots(n)), 1) }
	best := slices.MaxFunc(replicas, func(a, b *cluster.Node) int {
		// Offsets can be compared only within one replication history.
		byOffset := 0
		if a.Info["master_replid"] == b.Info["master_replid"] {
			byOffset = cmp.Compare(a.Info.Int("slave_repl_offset"), b.Info.Int("slave_repl_offset"))
		}
		return cmp.Or(byOffset, cmp.Compare(holds(a), holds(b)), cmp.Compare(p.total(a), p.total(b)))
	})
	return p.fittest(best, master, replicas)
}

// fittest returns, among best and the replicas that have all of its data, the one
// against which the gates have the least. It prefers one that has not been evacuated.
func (p *planner) fittest(best, master *cluster.Node, replicas []*cluster.Node) *cluster.Node {
	equals := list.Filter(replicas, func(n *cluster.Node) bool {
		return hasEveryWrite(n, best) && p.total(n) >= p.total(best) && p.whyIncomplete(n, master) == ""
	})
	unfitness := func(n *cluster.Node) int {
		objections := p.objections(Step{Action: Promote, Node: n, Peer: master, Slots: master.Slots, Takeover: true})
		return 2*objections + list.OneIf(gate.IsEvacuated(n))
	}
	return slices.MinFunc(append([]*cluster.Node{best}, equals...), func(a, b *cluster.Node) int { return cmp.Compare(unfitness(a), unfitness(b)) })
}

// promoteBeforeRejoin promotes a master's best replica, if it would lose keys once the nodes meet.
func (p *planner) promoteBeforeRejoin(master *cluster.Node) bool {
	replica := p.bestReplica(master)
	switch {
	case replica == nil || p.successors[master.ID] != nil:
		return true
	case p.nextSource(replica) == nil:
		return p.preemptElection(replica, master)
	case master.Reachable():
		return p.promoteOver(replica, master)
	}
	slots := rescue.ReadableSlots(replica)
	keys := p.keysIn(replica, slots)
	if keys == 0 || p.tookOver(p.nextSource(replica), replica) {
		return true
	}
	reason := fmt.Sprintf("its master is dead and was given up, and it still has %s", phrase.Count(keys, "key"))
	if !p.promote(Step{Node: replica, Peer: master, Slots: slots, Takeover: true, Isolated: true, withdraws: true, Reason: reason}) {
		return false
	}
	p.withdraw(replica, slots)
	for _, sibling := range list.Filter(p.Replicas(master.ID), func(n *cluster.Node) bool { return n != replica && isReady(n) }) {
		step := Step{Action: Follow, Node: sibling, Peer: replica, Reason: "that is its shard's new master"}
		if !p.admit(&step) {
			return false
		}
		p.add(step)
	}
	return true
}

// promoteOverEmptiedMasters promotes a replica whose master has restarted without data, before the replica
// syncs from it. A master with any key is left alone, since clients may have written that key since.
func (p *planner) promoteOverEmptiedMasters() bool {
	return list.Every(p.masters, func(master *cluster.Node) bool {
		replica := p.bestReplica(master)
		return replica == nil || p.total(master) != 0 || !nodestate.RestartedSinceSync(master, replica) || p.promoteOver(replica, master)
	})
}

// promoteOver promotes a replica if its live master has come back with under half as many keys, or
// with fewer and an offset that is behind. The rest of the shard then follows by itself.
func (p *planner) promoteOver(replica, master *cluster.Node) bool {
	keys, left := p.keysIn(replica, master.Slots), p.total(master)
	if hasMore := keys > 2*left || keys > left && hasEveryWrite(replica, master); !hasMore || !p.canTakeOver(replica, master) {
		return true
	}
	reason := fmt.Sprintf("it has %s, and would sync from a master that came back with %s", phrase.Count(keys, "key"), phrase.Count(left, "key"))
	p.successors[master.ID] = replica
	return p.promote(Step{Node: replica, Peer: master, Slots: master.Slots, Keys: keys, Takeover: true, Isolated: p.isRejoining(), Reason: reason}) &&
		p.protectKeys(master, replica, "it will sync from the promoted replica")
}

// preemptElection replaces a dead master before the nodes meet, if the servers could otherwise elect a
// replica that has not synced. The rest of the shard would then sync from that replica, and lose its keys.
func (p *planner) preemptElection(best, master *cluster.Node) bool {
	unsynced := list.Filter(p.readyReplicas(master.ID), func(n *cluster.Node) bool {
		return p.AlwaysEligible[n.ID] && !n.Flags.Has(cluster.FlagNoFailover) && health.WhyIncomplete(p.Snapshot, n) != ""
	})
	if unsynced == nil || master.Reachable() || master.Slots.IsZero() {
		return true
	}
	if !p.canTakeOver(best, master) {
		emptiest := slices.MinFunc(unsynced, func(a, b *cluster.Node) int { return cmp.Compare(p.total(a), p.total(b)) })
		return p.protectSiblings(emptiest, fmt.Sprintf("the servers may promote %s", emptiest))
	}
	p.successors[master.ID] = best
	p.replace(master, master.Slots)
	return len(p.Obstacles) == 0
}

// canTakeOver is false for a replica with an old view, which would claim the wrong slots, and for one
// with an old epoch, whose claim would be outranked. It is also false if the master has a rival.
func (p *planner) canTakeOver(replica, master *cluster.Node) bool {
	return rescue.ReadableSlots(replica).Equal(master.Slots) && replica.Info.Int("cluster_current_epoch") >= int64(master.Epoch) && p.rivalFor(master.Slots, master) == nil
}

func (p *planner) isRejoining() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Action == Rejoin })
}

// repoint makes every replica copy from a master.
func (p *planner) repoint() {
	var looped []*cluster.Node
	for _, replica := range p.Filter(func(n *cluster.Node) bool { return n.IsReplica() && isReady(n) }) {
		switch root := health.RootMaster(p.Snapshot, replica); {
		case health.IsChained(p.Snapshot, replica) && root == nil:
			looped = append(looped, replica)
		case health.IsChained(p.Snapshot, replica):
			p.follow(replica, root, "its master is a replica")
		case health.HasWrongSource(p.Snapshot, replica):
			p.follow(replica, root, "it copies from an old address of that master")
		}
	}
	if looped != nil {
		fullest := slices.MaxFunc(looped, func(a, b *cluster.Node) int { return cmp.Compare(p.total(a), p.total(b)) })
		p.promote(Step{Node: fullest, Peer: p.Node(fullest.MasterID), Takeover: true, Reason: "replicas follow each other in a loop, and this one has the most keys"})
	}
}

// follow plans to make a node a replica. Its keys need no saving if the master is dead, since no sync can follow.
func (p *planner) follow(node, master *cluster.Node, reason string) bool {
	step := Step{Action: Follow, Node: node, Peer: master, Reason: reason}
	if !p.admit(&step) || master.Reachable() && !p.protectKeys(node, master, fmt.Sprintf("it will sync from %s", master)) {
		return false
	}
	p.add(step)
	p.adopted[master]++
	return true
}

// planOrphans deals with the replicas of a dead master that has no slots, if they have
// keys. Only a master can hand keys over, so one is promoted unless they are all copies.
func (p *planner) planOrphans(dead *cluster.Node) {
	best := p.bestReplica(dead)
	if best == nil || !isDead(dead) || p.total(best) == 0 {
		return
	}
	p.awaited[dead.ID] = true
	if !p.isRedundant(best) {
		p.promote(Step{Node: best, Peer: dead, Takeover: true, Reason: "its master is dead, and clients cannot reach the " + phrase.Count(p.total(best), "key") + " on it"})
		return
	}
	for _, orphan := range p.readyReplicas(dead.ID) {
		if master, reason := p.masterFor(orphan); master != nil {
			p.follow(orphan, master, "its master is dead, and "+reason)
		}
	}
}

func (p *planner) demoteDisplaced() {
	for _, node := range p.masters {
		if _, displaced := p.History.Displaced[node.ID]; displaced && node.Slots.IsZero() && p.total(node) == 0 && len(p.Replicas(node.ID)) == 0 {
			if master, reason := p.masterFor(node); master != nil {
				p.follow(node, master, "it has no slots or keys left, and "+reason)
			}
		}
	}
}

// masterFor returns the master that a node is to replicate, or nil if none has slots.
func (p *planner) masterFor(node *cluster.Node) (master *cluster.Node, reason string) {
	owners := list.Filter(p.masters, func(n *cluster.Node) bool { return !n.Slots.IsZero() })
	if len(owners) == 0 {
		return nil, ""
	}
	live := func(n *cluster.Node) int { return len(liveReplicas(p.Snapshot, n)) + p.adopted[n] }
	lost := func(n *cluster.Node) int { return min(max(p.lostNodes(n)-p.adopted[n], 0), 1) }
	objections := func(n *cluster.Node) int { return p.objections(Step{Action: Follow, Node: node, Peer: n}) }
	master = slices.MaxFunc(owners, func(a, b *cluster.Node) int {
		return cmp.Or(cmp.Compare(objections(b), objections(a)),
			cmp.Compare(p.keysIn(node, a.Slots), p.keysIn(node, b.Slots)), cmp.Compare(lost(a), lost(b)), cmp.Compare(live(b), live(a)))
	})
	switch {
	case slices.ContainsFunc(owners, func(n *cluster.Node) bool { return objections(n) > objections(master) }):
		return master, "it is fit to serve this shard"
	case p.keysIn(node, master.Slots) > 0:
		return master, "its keys are from this shard"
	case lost(master) > 0:
		return master, "this shard has lost a node"
	}
	return master, "this shard has the fewest replicas"
}

// lostNodes counts a shard's dead replicas, plus one if its master seems to have replaced a dead
// master. No view records that, but a promoted replica has a later epoch and a second_repl_offset.
func (p *planner) lostNodes(master *cluster.Node) int {
	lost := len(list.Filter(p.Replicas(master.ID), isUnreachable))
	if master.Info.Int("second_repl_offset") > 0 && slices.ContainsFunc(p.Masters(), func(n *cluster.Node) bool { return !n.Reachable() && n.Epoch < master.Epoch }) {
		lost++
	}
	return lost
}
