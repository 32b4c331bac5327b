package ui

import (
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ReplacePlan is the plan to put one node in the place of another.
type ReplacePlan struct {
	Old       Node      `json:"old"`
	New       Node      `json:"new"`
	Reachable bool      `json:"reachable"`
	Rescue    *Failover `json:"rescue,omitempty"`
	Master    *Node     `json:"master,omitempty"`
	Promote   bool      `json:"promote"`
	ShutDown  bool      `json:"shutdown"`

	promoted bool
}

// ReplacePlanOf returns the view of a plan.
func ReplacePlanOf(plan *ops.Replace) ReplacePlan {
	view := ReplacePlan{Old: NodeOf(plan.Old), New: NodeOf(plan.New), Reachable: plan.Old.Reachable(), Promote: plan.Promote, ShutDown: plan.ShutDown, promoted: !plan.New.Slots.IsZero()}
	if plan.Rescue != nil {
		view.Rescue = new(FailoverOf(plan.Rescue))
	}
	if plan.Master != nil {
		view.Master = new(NodeOf(plan.Master))
	}
	return view
}

// Render implements [View].
func (r ReplacePlan) Render(p *Page) {
	p.Prosef("Put %s (%s) in the place of %s (%s), with no slot moved:", r.New, r.New.ID.Short(), r.Old, r.Old.ID.Short())
	if r.Rescue != nil {
		p.Linef("  %s takes over from the dead master", r.Rescue.Promoted)
	}
	if r.Master != nil {
		p.Linef("  the new node syncs from %s", r.Master)
	} else if !r.promoted {
		p.Linef("  the new node joins as a master without slots")
	}
	if r.Promote {
		p.Linef("  it is promoted, with a pause of writes and none lost")
	}
	switch {
	case !r.Reachable:
		p.Linef("  every node forgets the old one")
	case r.ShutDown:
		p.Linef("  the old one is forgotten, emptied, reset and shut down")
	default:
		p.Linef("  the old one is forgotten, emptied and reset, and goes on running")
	}
}

// Replaced is a node in its new place. Old is nil if an earlier run had removed it.
type Replaced struct {
	New    Node     `json:"new"`
	Master *Node    `json:"master,omitempty"`
	Old    *Removed `json:"old,omitempty"`

	slots cluster.SlotSet
}

// ReplacedOf returns the view of the new node in a snapshot, and of the old node's removal, if any.
func ReplacedOf(s *cluster.Snapshot, node, old *cluster.Node, removal membership.Removal) Replaced {
	view := Replaced{New: NodeOf(node), slots: node.Slots}
	if master := s.Node(node.MasterID); master != nil {
		view.Master = new(NodeOf(master))
	}
	if old != nil {
		view.Old = new(RemovedOf(&membership.RemovePlan{Node: old}, removal, nil))
	}
	return view
}

// Render implements [View].
func (r Replaced) Render(p *Page) {
	if r.Old != nil {
		r.Old.Render(p)
	}
	if r.Master != nil {
		p.Prosef("%s is a replica of %s.", r.New, r.Master)
	} else {
		p.Prosef("%s is a master, with %s.", r.New, phrase.Count(r.slots.Len(), "slot"))
	}
}
