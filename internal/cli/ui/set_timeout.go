package ui

import (
	"github.com/rcm-cli/rcm/internal/nodes/settings"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// TimeoutPlan is a node timeout and the nodes that are to get it.
type TimeoutPlan struct {
	Milliseconds int64  `json:"milliseconds"`
	Nodes        []Node `json:"nodes"`
	Saving
}

// Render implements [View].
func (t TimeoutPlan) Render(p *Page) {
	saved := ""
	if t.Save != nil && *t.Save {
		saved = ", and save it"
	}
	p.Prosef("Set cluster-node-timeout to %d ms on %s%s: %s.", t.Milliseconds, phrase.Count(len(t.Nodes), "node"), saved, phrase.List(t.Nodes))
	t.Saving.Render(p)
}

// TimeoutResult is the outcome of setting the node timeout on each node.
type TimeoutResult struct {
	Milliseconds int64        `json:"milliseconds"`
	Nodes        NodeOutcomes `json:"nodes"`
}

// NewTimeoutResult returns the view of the changes.
func NewTimeoutResult(milliseconds int64, changes []settings.Change) TimeoutResult {
	return TimeoutResult{milliseconds, outcomesOf(changes)}
}

// Render implements [View].
func (t TimeoutResult) Render(p *Page) {
	t.Nodes.renderErrors(p, settings.NotSet, "not set")
	t.Nodes.renderErrors(p, settings.NotSaved, "set, but not saved")
	p.Prosef("cluster-node-timeout is %d ms on %d of %s, and saved on %d.",
		t.Milliseconds, len(t.Nodes)-len(t.Nodes.with(settings.NotSet)), phrase.Count(len(t.Nodes), "node"), len(t.Nodes.with(settings.Saved)))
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
