package ui

import (
	"fmt"
	"strings"

	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/rebalance"
)

// RebalancePlan is a [MovePlan] that evens out the masters.
type RebalancePlan struct {
	MovePlan
	By        Measure     `json:"by"`
	Threshold float64     `json:"threshold"`
	Load      *LoadReport `json:"load,omitempty"` // unless it is by slots

	Weights   map[cluster.NodeID]float64 `json:"-"`
	Simulated bool                       `json:"-"`
}

// RebalancePlanOf returns the view of a plan, and says what keeps masters from their goals.
func RebalancePlanOf(plan ops.Rebalance, options rebalance.Options, simulated bool) (view RebalancePlan, warnings []string) {
	view = RebalancePlan{MovePlan: *MovePlanOf(plan.Move), By: BySlots, Threshold: options.Threshold, Weights: options.Weights, Simulated: simulated}
	if plan.ByLoad == nil {
		return view, nil
	}
	view.Load = loadReportOf(plan.Snapshot, plan.ByLoad)
	view.By, view.Threshold, warnings = view.Load.by, view.Load.threshold, view.Load.warnings()
	if deferred := plan.ByLoad.Deferred; plan.Len() == 0 && deferred > 0 {
		warnings = append(warnings, fmt.Sprintf("what is left is a trade of %s, no part of which helps alone; raise --max-slots for one run", phrase.Count(deferred, "slot")))
	}
	return view, warnings
}

// Render implements [View].
func (r RebalancePlan) Render(p *Page) {
	if r.Load != nil {
		r.Load.render(p, r.MovePlan)
		return
	}
	if r.Slots == 0 {
		p.Prosef("No slot needs to move: the masters are within %v%% of their shares.", r.Threshold)
		return
	}
	r.MovePlan.Render(p)
}

// RenderClassic implements [ClassicView].
func (r RebalancePlan) RenderClassic(p *Page) {
	if r.Slots == 0 {
		p.Styledf(Caution, "*** No rebalancing needed! All nodes are within the %.2f%% threshold.", r.Threshold)
		return
	}
	r.renderClassicUnfinished(p)
	involved, totalWeight := 0, 0.0
	for _, master := range r.Masters {
		if weight, weighted := r.Weights[master.ID]; weighted {
			involved, totalWeight = involved+1, totalWeight+weight
		} else if master.Before+master.After > 0 {
			involved, totalWeight = involved+1, totalWeight+1
		}
	}
	p.Styledf(Strong, ">>> Rebalancing across %d nodes. Total weight = %.2f", involved, totalWeight)
	for _, master := range r.Masters {
		if p.Verbose && master.Before+master.After > 0 {
			p.Linef("%s balance is %d slots", classicName(master.Address), master.Before-master.After)
		}
	}
	if r.Simulated {
		r.renderClassicMoves(p, cluster.AllSlots())
	}
}

func (m MovePlan) renderClassicMoves(p *Page, moved cluster.SlotSet) {
	for _, move := range m.Moves {
		p.Linef("Moving %d slots from %s to %s", move.Count, classicName(move.From.Address), classicName(move.To.Address))
		p.Linef("%s", strings.Repeat("#", move.Slots.Intersect(moved).Len()))
	}
}

// Rebalanced is the result of a [RebalancePlan].
type Rebalanced struct{ MoveResult }

// RenderClassic implements [ClassicView].
func (r Rebalanced) RenderClassic(p *Page) { r.plan.renderClassicMoves(p, r.moved) }
