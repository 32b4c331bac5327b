package view

import (
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// AddPlan is the plan for adding a node.
type AddPlan struct {
	Stage     membership.Stage `json:"stage"`
	Node      Node             `json:"node"`
	Master    *Node            `json:"master"` // null for a new master
	Functions []string         `json:"functions"`
	Users     []string         `json:"users"`
	Rebalance *MovePlan        `json:"rebalance,omitempty"`

	saved string // completes the sentence about users
}

// AddPlanOf returns the view of a plan.
func AddPlanOf(plan *ops.Add) AddPlan {
	libraries := list.FlatMap(plan.Copies, func(c gate.Copy) []gate.Library { return c.Libraries })
	return AddPlan{
		Stage: plan.Stage, Node: nodeOf(plan.Node), Master: optionalNode(plan.Master), Rebalance: MovePlanOf(plan.Share),
		Functions: mapped(libraries, func(library gate.Library) string { return library.Name }), Users: orEmpty(list.FlatMap(plan.Copies, gate.Copy.UserNames)),
		saved: strings.Join(list.Map(plan.Copies, ops.SavedUsers), ""),
	}
}

func (a AddPlan) role() string {
	if a.Master == nil {
		return "a master"
	}
	return fmt.Sprintf("a replica of %s", a.Master)
}

// Render implements [console.View].
func (a AddPlan) Render(p *console.Page) {
	switch a.Stage {
	case membership.NotStarted:
		p.Prosef("Add %s (%s) as %s.", a.Node, a.Node.ID.Short(), a.role())
	case membership.HalfMade:
		p.Prosef("Finish adding %s (%s) as %s.", a.Node, a.Node.ID.Short(), a.role())
	}
	if len(a.Users) > 0 {
		p.Prosef("Copy %s to it: %s%s.", phrase.Count(len(a.Users), "ACL user"), phrase.List(a.Users), a.saved)
	}
	if len(a.Functions) > 0 {
		p.Prosef("Copy %s to it: %s.", phrase.Count(len(a.Functions), "function library"), phrase.List(a.Functions))
	}
	if a.Rebalance != nil {
		if a.Stage != membership.Made {
			p.Break()
		}
		a.Rebalance.Render(p)
	}
}

// Added is a node that has joined.
type Added struct {
	Changed bool        `json:"changed"`
	Node    Node        `json:"node"`
	Master  *Node       `json:"master"`
	Moved   *MoveResult `json:"moved,omitempty"`

	role string
}

// Outcome returns the result of carrying out the plan.
func (a AddPlan) Outcome(moved *ops.MoveResult) Added {
	return Added{Changed: a.Stage != membership.Made, Node: a.Node, Master: a.Master, Moved: MoveResultOf(moved), role: a.role()}
}

// Render implements [console.View].
func (a Added) Render(p *console.Page) {
	if a.Changed {
		p.Prosef("Added %s as %s.", a.Node, a.role)
	} else {
		p.Prosef("%s is in the cluster already, as %s.", a.Node, a.role)
	}
	if a.Moved != nil {
		a.Moved.Render(p)
	}
}

type adoption struct {
	Replica Node `json:"replica"`
	Master  Node `json:"master"`
}

// RemovePlan is the plan for removing a node.
type RemovePlan struct {
	Node      Node       `json:"node"`
	Reachable bool       `json:"reachable"`
	Adoptions []adoption `json:"adoptions"`
	ShutDown  bool       `json:"shutdown"`
	NewID     bool       `json:"new_id"`
	Drain     *MovePlan  `json:"drain,omitempty"`
}

// RemovePlanOf returns the view of a plan.
func RemovePlanOf(plan *ops.Remove) RemovePlan {
	view := RemovePlan{Node: nodeOf(plan.Node), Reachable: plan.Node.Reachable(), ShutDown: plan.ShutDown, NewID: plan.NewID}
	if plan.Drain.HasSlots() {
		view.Drain = MovePlanOf(plan.Drain)
	}
	view.Adoptions = mapped(plan.Adoptions, func(a gate.Following) adoption { return adoption{nodeOf(a.Node), nodeOf(a.Master)} })
	return view
}

// Render implements [console.View].
func (r RemovePlan) Render(p *console.Page) {
	verb := "Remove"
	if r.Drain != nil {
		r.Drain.Render(p)
		p.Break()
		verb = "Then remove"
	}
	p.Prosef("%s %s (%s):", verb, r.Node, r.Node.ID.Short())
	for _, a := range r.Adoptions {
		p.Labelled(console.Plain, "  ", "its replica "+a.Replica.String()+" goes to "+a.Master.String())
	}
	p.Linef("  every node forgets it")
	switch {
	case !r.Reachable:
		p.Linef("  it cannot be reached, so it is left as it is")
	case r.ShutDown:
		p.Linef("  it is emptied, reset and shut down")
	case r.NewID:
		p.Linef("  it is emptied and reset, and goes on running under a new ID")
	default:
		p.Linef("  it is emptied and reset, and goes on running")
	}
}

// Removed is a node that has left.
type Removed struct {
	Node    Node        `json:"node"`
	Told    int         `json:"told"`
	Untold  []Node      `json:"untold"`
	Reset   bool        `json:"reset"`
	Stopped bool        `json:"stopped"`
	Moved   *MoveResult `json:"moved,omitempty"`
}

// RemovedOf returns the view of a removal.
func RemovedOf(node *cluster.Node, r ops.RemoveResult) Removed {
	return Removed{nodeOf(node), r.Told, NodesOf(r.Untold), r.Reset, r.Stopped, MoveResultOf(r.Moved)}
}

// Render implements [console.View].
func (r Removed) Render(p *console.Page) {
	if r.Moved != nil {
		r.Moved.Render(p)
	}
	fate := ""
	switch {
	case r.Told == 0: // the command failed after the drain had begun
		return
	case r.Stopped:
		fate = ", and it has shut down"
	case r.Reset:
		fate = ", and it is reset"
	}
	p.Prosef("Removed %s: %s forgot it%s.", r.Node, phrase.Count(r.Told, "node"), fate)
}

type replacePlan struct {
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
func ReplacePlanOf(plan *ops.Replace) View {
	view := replacePlan{
		Old: nodeOf(plan.Old), New: nodeOf(plan.New), Reachable: plan.Old.Reachable(), Master: optionalNode(plan.Master),
		Promote: plan.Promote, ShutDown: plan.ShutDown, promoted: !plan.New.Slots.IsZero(),
	}
	if plan.Rescue != nil {
		view.Rescue = new(FailoverOf(plan.Rescue))
	}
	return view
}

func (r replacePlan) Render(p *console.Page) {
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

// replaced is a node in its new place. Old is nil if an earlier run had removed it.
type replaced struct {
	New    Node     `json:"new"`
	Master *Node    `json:"master,omitempty"`
	Old    *Removed `json:"old,omitempty"`

	slots cluster.SlotSet
}

// ReplacedOf returns the view of the new node in a snapshot, and of the old node's removal, if any.
func ReplacedOf(s *cluster.Snapshot, node, old *cluster.Node, removal ops.RemoveResult) View {
	view := replaced{New: nodeOf(node), Master: optionalNode(s.Node(node.MasterID)), slots: node.Slots}
	if old != nil {
		view.Old = new(RemovedOf(old, removal))
	}
	return view
}

func (r replaced) Render(p *console.Page) {
	if r.Old != nil {
		r.Old.Render(p)
	}
	if r.Master != nil {
		p.Prosef("%s is a replica of %s.", r.New, r.Master)
	} else {
		p.Prosef("%s is a master, with %s.", r.New, phrase.Count(r.slots.Len(), "slot"))
	}
}
