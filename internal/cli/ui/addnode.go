package ui

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/gate"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// AddPlan is the plan for adding a node.
type AddPlan struct {
	Stage     membership.Stage `json:"stage"`
	Node      Node             `json:"node"`
	Master    *Node            `json:"master"` // null for a new master
	Functions []string         `json:"functions"`
	Users     []string         `json:"users"`
	Rebalance *MovePlan        `json:"rebalance,omitempty"`

	saved  string // completes the sentence about users
	chosen bool   // rcm picked the master
}

// AddPlanOf returns the view of a plan.
func AddPlanOf(plan *membership.AddPlan, masterGiven bool) AddPlan {
	view := AddPlan{Stage: plan.Stage, Node: NodeOf(plan.Node), Functions: []string{}, Users: []string{}, chosen: !masterGiven}
	for _, c := range plan.Copies {
		view.Functions = append(view.Functions, mapped(c.Libraries, func(library gate.Library) string { return library.Name })...)
		view.Users, view.saved = append(view.Users, c.UserNames()...), view.saved+SavedUsers(c)
	}
	if plan.Master != nil {
		view.Master = new(NodeOf(plan.Master))
	}
	return view
}

// SavedUsers is a clause about the file that copied users go to, or empty.
func SavedUsers(c gate.Copy) string {
	if !c.SaveUsers {
		return ""
	}
	return "; ACL SAVE then writes its aclfile anew, with the mode that the server's umask gives"
}

func (a AddPlan) role() string {
	if a.Master == nil {
		return "a master"
	}
	return fmt.Sprintf("a replica of %s", a.Master)
}

// Render implements [View].
func (a AddPlan) Render(p *Page) {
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

// RenderClassic implements [ClassicView].
func (a AddPlan) RenderClassic(p *Page) {
	if a.Master != nil && a.chosen {
		p.Linef("Automatically selected master %s", classicName(a.Master.Address))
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
func (a AddPlan) Outcome() Added {
	return Added{Changed: a.Stage != membership.Made, Node: a.Node, Master: a.Master, role: a.role()}
}

// Render implements [View].
func (a Added) Render(p *Page) {
	if a.Changed {
		p.Prosef("Added %s as %s.", a.Node, a.role)
	} else {
		p.Prosef("%s is in the cluster already, as %s.", a.Node, a.role)
	}
	if a.Moved != nil {
		a.Moved.Render(p)
	}
}

// RenderClassic implements [ClassicView].
func (Added) RenderClassic(p *Page) { p.Styledf(Good, "[OK] New node added correctly.") }
