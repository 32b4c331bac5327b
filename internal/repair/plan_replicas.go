package repair

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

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

// follow plans to make a node a replica. If the master is dead, no sync can
// overwrite the node's keys, so they need no saving.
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

// demoteDisplaced makes replicas of the masters that this run has left with nothing.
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
