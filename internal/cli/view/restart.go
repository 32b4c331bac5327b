package view

import (
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RestartPlan is the view of a [membership.RestartPlan]. It leaves out the command, which may
// hold a password.
type RestartPlan struct {
	Since string        `json:"since"`
	Steps []restartStep `json:"steps"`
	Done  []Node        `json:"already_restarted"`
}

type restartStep struct {
	Node     Node `json:"node"`
	Restart  bool `json:"restart"`
	Master   bool `json:"master"`
	Downtime bool `json:"downtime"`

	isMaster, down bool
}

// RestartPlanOf returns the view of a plan, without the masters that need no step.
func RestartPlanOf(plan *membership.RestartPlan) RestartPlan {
	view := RestartPlan{Since: plan.Since.UTC().Format(time.RFC3339Nano), Steps: []restartStep{}, Done: NodesOf(plan.Done)}
	for _, step := range plan.Steps {
		if step.Restart || !step.Node.IsMaster() {
			view.Steps = append(view.Steps, restartStep{NodeOf(step.Node), step.Restart, step.Master, step.Downtime, step.Node.IsMaster(), !step.Node.Reachable()})
		}
	}
	return view
}

// Render implements [console.View].
func (r RestartPlan) Render(p *console.Page) {
	if len(r.Done) > 0 {
		p.Prosef("Restarted since %s: %s.", r.Since, phrase.List(r.Done))
	}
	if len(r.Steps) == 0 {
		p.Prosef("No node is left to restart.")
		return
	}
	p.Prosef("One node at a time, each once the last is back and in sync:")
	for _, step := range r.Steps {
		p.Linef("  %s (%s): %s", step.Node, step.Node.ID.Short(), step.describe())
	}
}

func (s restartStep) describe() string {
	switch {
	case !s.Restart:
		return "promote it again"
	case s.Downtime:
		return "pause its writes, save, and restart it as a master"
	case s.Master && s.isMaster:
		return "fail it over, restart it, and promote it again"
	case s.Master:
		return "restart it, and promote it again"
	case s.down:
		return "restart it; it does not answer now"
	}
	return "restart it"
}

type restartResult struct {
	Since     string          `json:"since"`
	Restarted []restartedNode `json:"restarted"`
	Seconds   float64         `json:"seconds"`
	Complete  bool            `json:"-"`
}

type restartedNode struct {
	Node
	Server string `json:"server"`
}

// Outcome returns the view of a run of the plan.
func (r RestartPlan) Outcome(restarted []*cluster.Node, took time.Duration, complete bool) console.View {
	return restartResult{r.Since, mapped(restarted, func(n *cluster.Node) restartedNode {
		return restartedNode{NodeOf(n), n.Info.Version().String()}
	}), took.Round(time.Millisecond).Seconds(), complete}
}

func (r restartResult) Render(p *console.Page) {
	servers := list.Distinct(mapped(r.Restarted, func(node restartedNode) string { return node.Server }))
	text := fmt.Sprintf("Restarted %s in %.1f s", phrase.Count(len(r.Restarted), "node"), r.Seconds)
	if len(servers) > 0 {
		text += ", now on " + phrase.List(servers)
	}
	if r.Complete {
		text += ". The masters are those from before"
	}
	p.Prosef("%s.", text)
}
