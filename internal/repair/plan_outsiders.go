package repair

import (
	"cmp"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/list"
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

// slotsWithoutCopy returns the slots whose data is on no live member.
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

// join makes replicas of outsiders.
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
