package ui

import (
	"errors"
	"fmt"
	"strings"
	"syscall"

	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Adoption gives a replica a new master.
type Adoption struct {
	Replica Node `json:"replica"`
	Master  Node `json:"master"`
}

// RemovePlan is the plan for removing a node.
type RemovePlan struct {
	Node      Node       `json:"node"`
	Reachable bool       `json:"reachable"`
	Adoptions []Adoption `json:"adoptions"`
	ShutDown  bool       `json:"shutdown"`
	NewID     bool       `json:"new_id"`
	Drain     *MovePlan  `json:"drain,omitempty"`
}

// RemovePlanOf returns the view of a plan.
func RemovePlanOf(plan *membership.RemovePlan) RemovePlan {
	view := RemovePlan{Node: NodeOf(plan.Node), Reachable: plan.Node.Reachable(), Adoptions: []Adoption{}, ShutDown: plan.ShutDown, NewID: plan.NewID}
	for _, a := range plan.Adoptions {
		view.Adoptions = append(view.Adoptions, Adoption{NodeOf(a.Node), NodeOf(a.Master)})
	}
	return view
}

// Render implements [View].
func (r RemovePlan) Render(p *Page) {
	verb := "Remove"
	if r.Drain != nil {
		r.Drain.Render(p)
		p.Break()
		verb = "Then remove"
	}
	p.Prosef("%s %s (%s):", verb, r.Node, r.Node.ID.Short())
	for _, a := range r.Adoptions {
		p.Labelled(Plain, "  ", "its replica "+a.Replica.String()+" goes to "+a.Master.String())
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

// RenderClassic implements [ClassicView]. redis-cli shows no plan.
func (RemovePlan) RenderClassic(*Page) {}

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
func RemovedOf(plan *membership.RemovePlan, r membership.Removal, moved *MoveResult) Removed {
	return Removed{NodeOf(plan.Node), r.Told, NodesOf(r.Untold), r.Reset, r.Stopped, moved}
}

// Render implements [View].
func (r Removed) Render(p *Page) {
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

// RenderClassic implements [ClassicView]. The result is a [ClassicRemoval].
func (Removed) RenderClassic(*Page) {}

// ClassicRemoval is the end of a successful del-node, in the words of valkey-cli 9.1. Unlike
// redis-cli, that tool can remove a dead node.
type ClassicRemoval struct {
	membership.Removal
	Node *cluster.Node
	// Confirmed adds the last line, which redis-cli lacks.
	Confirmed bool
}

// Render implements [View]. The plain spelling has no such text.
func (ClassicRemoval) Render(*Page) {}

// RenderClassic implements [ClassicView].
func (r ClassicRemoval) RenderClassic(p *Page) {
	for _, peer := range r.Untold {
		p.Styledf(Caution, ">>> Skipping unreachable node %s.", classicName(peer.Address))
	}
	if !r.Reset {
		p.Styledf(Caution, ">>> WARNING: Could not connect to node %s, unable to send CLUSTER RESET.", classicName(r.Node.Address))
	}
	if r.Confirmed {
		p.Styledf(Good, "[OK] Node %s removed from the cluster.", r.Node.ID)
	}
}

// ClassicUnreachable reports the nodes that do not answer on stderr, as redis-cli and
// valkey-cli do.
func (c *Console) ClassicUnreachable(s *cluster.Snapshot) {
	if !c.Classic || c.JSON {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, node := range s.Filter(func(n *cluster.Node) bool { return !n.Reachable() }) {
		text := fmt.Sprintf("Could not connect to %s at %s: %s", compat.Product(s.Entry), classicName(node.Address), likeStrerror(node.Err))
		c.emit(c.stderr, c.paragraph(c.stderr, Plain, "", text))
	}
}

// likeStrerror words a system error as C does, such as "Connection refused".
func likeStrerror(err error) string {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return causeOf(err)
	}
	return strings.ToUpper(errno.Error()[:1]) + errno.Error()[1:]
}
