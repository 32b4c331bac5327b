package classic

import (
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

func renderReshardPlan(p *console.Page, r *view.MovePlan) {
	renderUnfinished(p, r.Moves)
	moves := slices.DeleteFunc(slices.Clone(r.Moves), func(m view.Move) bool { return m.Unfinished })
	count := 0
	for _, move := range moves {
		count += move.Count
	}
	p.Break()
	p.Linef("Ready to move %d slots.", count)
	if count == 0 {
		return
	}
	p.Linef("  Source nodes:")
	for _, move := range moves {
		renderListing(p, r.Snapshot, r.Snapshot.Node(move.From.ID), "    ")
	}
	p.Linef("  Destination node:")
	renderListing(p, r.Snapshot, r.Snapshot.Node(moves[0].To.ID), "    ")
	p.Linef("  Resharding plan:")
	for _, move := range moves {
		for slot := range move.Slots.All() {
			p.Linef("    Moving slot %d from %s", slot, move.From.ID)
		}
	}
}

func (s *Spelling) renderRebalancePlan(p *console.Page, r view.RebalancePlan) {
	if r.Slots == 0 {
		p.Styledf(console.Caution, "*** No rebalancing needed! All nodes are within the %.2f%% threshold.", r.Threshold)
		return
	}
	renderUnfinished(p, r.Moves)
	involved, totalWeight := 0, 0.0
	for _, master := range r.Masters {
		if weight, weighted := r.Weights[master.ID]; weighted {
			involved, totalWeight = involved+1, totalWeight+weight
		} else if master.Before+master.After > 0 {
			involved, totalWeight = involved+1, totalWeight+1
		}
	}
	p.Styledf(console.Strong, ">>> Rebalancing across %d nodes. Total weight = %.2f", involved, totalWeight)
	for _, master := range r.Masters {
		if p.Verbose && master.Before+master.After > 0 {
			p.Linef("%s balance is %d slots", nameOf(master.Address), master.Before-master.After)
		}
	}
	if s.console.DryRun {
		renderProgressMarks(p, r.Moves, cluster.AllSlots())
	}
}

func renderUnfinished(p *console.Page, moves []view.Move) {
	for _, move := range moves {
		if move.Unfinished {
			p.Styledf(console.Strong, ">>> Finishing the move of slots %s from %s to %s", move.Slots, nameOf(move.From.Address), nameOf(move.To.Address))
		}
	}
}

func (s *Spelling) renderMoved(p *console.Page, r *view.MoveResult) {
	if s.line.command.name == "rebalance" {
		renderProgressMarks(p, r.Plan.Moves, r.Moved)
		return
	}
	for _, move := range r.Plan.Moves {
		for slot := range move.Slots.Intersect(r.Moved).All() {
			p.Linef("Moving slot %d from %s to %s: ", slot, nameOf(move.From.Address), nameOf(move.To.Address))
		}
	}
}

func renderProgressMarks(p *console.Page, moves []view.Move, moved cluster.SlotSet) {
	for _, move := range moves {
		p.Linef("Moving %d slots from %s to %s", move.Count, nameOf(move.From.Address), nameOf(move.To.Address))
		p.Linef("%s", strings.Repeat("#", move.Slots.Intersect(moved).Len()))
	}
}
