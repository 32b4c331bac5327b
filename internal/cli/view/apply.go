package view

import (
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/nodes/membership"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
)

// ApplyPlan is the steps that lead to a cluster of the listed servers, and that cluster.
type ApplyPlan struct {
	Shards    []PlacedShard `json:"shards"`
	Steps     []applyStep   `json:"steps"`
	Rebalance RebalancePlan `json:"rebalance"`
	ShutDown  bool          `json:"shutdown"`
	FullSyncs int           `json:"full_syncs"`
	Seconds   float64       `json:"estimated_seconds"`
}

type applyStep struct {
	Round  int    `json:"round"`
	Action string `json:"action"`
	Node   *Node  `json:"node,omitempty"`
	Master *Node  `json:"master,omitempty"`

	text string
}

// applyActions has each action's name, and its text for a step's node and its master.
var applyActions = map[membership.Action]struct{ name, format string }{
	membership.Create:    {"create", "create the cluster"},
	membership.Join:      {"join", "join %[1]s as a master"},
	membership.Replicate: {"replicate", "sync %[1]s in full from %[2]s"},
	membership.Move:      {"move", "move the slots below"},
	membership.Promote:   {"promote", "promote %[1]s in place of %[2]s"},
	membership.Rescue:    {"promote", "promote %[1]s by force in place of %[2]s"},
	membership.Reset:     {"reset", "reset %[1]s, which then joins under a new ID"},
	membership.Forget:    {"remove", "empty and remove %[1]s"},
}

// ApplyPlanOf returns the view of a plan, and says what keeps masters from their goals.
func ApplyPlanOf(plan *ops.Apply) (view ApplyPlan, warnings []string) {
	view = ApplyPlan{Steps: []applyStep{}, ShutDown: plan.ShutDown}
	view.Rebalance, warnings = RebalancePlanOf(plan.Balance)
	view.FullSyncs = len(view.Rebalance.FullSyncs)
	slots := plan.Balance.Outcome(plan.AtMove)
	for _, shard := range plan.Shards {
		view.Shards = append(view.Shards, placedShard(shard.Master, slots[shard.Owner.ID], shard.Replicas, plan.Zones))
	}
	rounds := list.Filter(plan.Rounds, func(r membership.Round) bool { return r.Action != membership.Move || plan.Balance.HasSlots() })
	for i, round := range rounds {
		if round.Steps == nil {
			round.Steps = []membership.Step{{}}
		}
		for _, step := range round.Steps {
			action := applyActions[round.Action]
			text := fmt.Sprintf(action.format, step.Node, step.Peer)
			switch {
			case step.Node == nil:
				text = action.format
			case round.Action == membership.Replicate:
				view.FullSyncs++
				text += fmt.Sprintf(" (%s)", phrase.Count(step.Peer.Info.Keys(), "key"))
			case round.Action == membership.Forget && !step.Node.Reachable():
				text = fmt.Sprintf("forget the member that was %s, which does not answer", step.Node)
			case round.Action == membership.Forget && plan.ShutDown:
				text += ", and shut it down"
			}
			view.Steps = append(view.Steps, applyStep{i + 1, action.name, optionalNode(step.Node), optionalNode(step.Peer), text})
		}
		view.Seconds += round.Takes.Round(time.Millisecond).Seconds()
	}
	return view, warnings
}

// Render implements [console.View].
func (a ApplyPlan) Render(p *console.Page) {
	size := a.Outcome(nil, true).size()
	if len(a.Steps) == 0 {
		p.Prosef("These servers are already a balanced cluster of %s.", size)
		return
	}
	p.Prosef("Make a cluster of %s:", size)
	renderLayout(p, a.Shards, nil)
	p.Prosef("The steps take about %s:", roughly(a.Seconds))
	for i, step := range a.Steps {
		label := fmt.Sprintf("%3d. ", step.Round)
		if i > 0 && a.Steps[i-1].Round == step.Round {
			label = "     "
		}
		p.Labelled(console.Plain, label, step.text)
	}
	if p.Break(); a.Rebalance.Slots > 0 {
		a.Rebalance.Render(p)
	}
}

// Applied is a cluster that is ready or, after a failure, only what has moved.
type Applied struct {
	*Created
	Moved *MoveResult `json:"moved,omitempty"`
}

// Outcome returns the result of carrying out the plan.
func (a ApplyPlan) Outcome(moved *ops.MoveResult, done bool) (result Applied) {
	if a.Rebalance.Slots > 0 {
		result.Moved = MoveResultOf(moved)
	}
	if done {
		result.Created = new(CreatePlan{Shards: a.Shards}.Outcome())
		result.Changed = len(a.Steps) > 0
	}
	return result
}

// Render implements [console.View].
func (a Applied) Render(p *console.Page) {
	if a.Moved != nil {
		a.Moved.Render(p)
	}
	if a.Created != nil {
		a.Created.Render(p)
	}
}
