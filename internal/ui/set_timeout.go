package ui

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/broadcast"
	"github.com/rcm-cli/rcm/internal/phrase"
)

// TimeoutPlan is a node timeout and the nodes that are to get it.
type TimeoutPlan struct {
	Milliseconds int64  `json:"milliseconds"`
	Nodes        []Node `json:"nodes"`
}

// Render implements [View].
func (t TimeoutPlan) Render(p *Page) {
	p.Prosef("Set cluster-node-timeout to %d ms on %s, and save it: %s.", t.Milliseconds, phrase.Count(len(t.Nodes), "node"), phrase.List(t.Nodes))
}

// TimeoutResult is the outcome of setting the node timeout on each node.
type TimeoutResult struct {
	Milliseconds int64           `json:"milliseconds"`
	Nodes        []TimeoutChange `json:"nodes"`
}

// TimeoutChange is the outcome on one node.
type TimeoutChange struct {
	Node
	Outcome broadcast.Outcome `json:"outcome"`
	Error   string            `json:"error,omitempty"`
}

// NewTimeoutResult returns the view of the changes.
func NewTimeoutResult(milliseconds int64, changes []broadcast.Change) TimeoutResult {
	result := TimeoutResult{Milliseconds: milliseconds}
	for _, change := range changes {
		result.Nodes = append(result.Nodes, TimeoutChange{NodeOf(change.Node), change.Outcome, causeOf(change.Err)})
	}
	return result
}

// With returns the nodes that have one of the outcomes.
func (t TimeoutResult) With(outcomes ...broadcast.Outcome) []TimeoutChange {
	return slices.DeleteFunc(slices.Clone(t.Nodes), func(c TimeoutChange) bool { return !slices.Contains(outcomes, c.Outcome) })
}

// Render implements [View].
func (t TimeoutResult) Render(p *Page) {
	for _, node := range t.With(broadcast.NotSet) {
		p.Labelled(Bad, node.String()+": ", "not set: "+node.Error)
	}
	for _, node := range t.With(broadcast.NotSaved) {
		p.Labelled(Bad, node.String()+": ", "set, but not saved: "+node.Error)
	}
	p.Prosef("cluster-node-timeout is %d ms on %d of %s, and saved on %d.",
		t.Milliseconds, len(t.Nodes)-len(t.With(broadcast.NotSet)), phrase.Count(len(t.Nodes), "node"), len(t.With(broadcast.Saved)))
}

// RenderClassic implements [ClassicView].
func (t TimeoutResult) RenderClassic(p *Page) {
	p.Styledf(Strong, ">>> Reconfiguring node timeout in every cluster node...")
	failed := 0
	for _, node := range t.Nodes {
		if node.Error != "" {
			failed++
			p.Styledf(Bad, "ERR setting node-timeout for %s: %s", classicName(node.Address), node.Error)
		} else {
			p.Styledf(Caution, "*** New timeout set for %s", classicName(node.Address))
		}
	}
	p.Styledf(Strong, ">>> New node timeout set. %d OK, %d ERR.", len(t.Nodes)-failed, failed)
}
