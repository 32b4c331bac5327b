package ui

import "slices"

// ReshardPlan is a [MovePlan] with one target.
type ReshardPlan struct{ MovePlan }

// RenderClassic implements [ClassicView].
func (r ReshardPlan) RenderClassic(p *Page) {
	r.renderClassicUnfinished(p)
	moves := slices.DeleteFunc(slices.Clone(r.Moves), func(m Move) bool { return m.Unfinished })
	count := 0
	for _, move := range moves {
		count += move.Count
	}
	p.Linef("\nReady to move %d slots.", count)
	if count == 0 {
		return
	}
	p.Linef("  Source nodes:")
	for _, move := range moves {
		renderClassicListing(p, r.snapshot, r.snapshot.Node(move.From.ID), "    ")
	}
	p.Linef("  Destination node:")
	renderClassicListing(p, r.snapshot, r.snapshot.Node(moves[0].To.ID), "    ")
	p.Linef("  Resharding plan:")
	for _, move := range moves {
		for slot := range move.Slots.All() {
			p.Linef("    Moving slot %d from %s", slot, move.From.ID)
		}
	}
}

func (m MovePlan) renderClassicUnfinished(p *Page) {
	for _, move := range m.Moves {
		if move.Unfinished {
			p.Styledf(Strong, ">>> Finishing the move of slots %s from %s to %s", move.Slots, classicName(move.From.Address), classicName(move.To.Address))
		}
	}
}

// Resharded is the result of a [ReshardPlan].
type Resharded struct{ MoveResult }

// RenderClassic implements [ClassicView].
func (r Resharded) RenderClassic(p *Page) {
	for _, move := range r.plan.Moves {
		for slot := range move.Slots.Intersect(r.moved).All() {
			p.Linef("Moving slot %d from %s to %s: ", slot, classicName(move.From.Address), classicName(move.To.Address))
		}
	}
}
