package ui

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// MovePlan is slots that are to move, and the masters before and after.
type MovePlan struct {
	Slots   int          `json:"slots"`
	Keys    int64        `json:"keys"`
	Bytes   int64        `json:"bytes"`
	Method  Method       `json:"method"`
	Moves   []Move       `json:"moves"`
	Masters []MasterLoad `json:"masters"`

	snapshot *cluster.Snapshot
}

// Move is slots on their way from one master to another.
type Move struct {
	From  Node            `json:"from"`
	To    Node            `json:"to"`
	Slots cluster.SlotSet `json:"slots"`
	Count int             `json:"count"`
	// Unfinished is set for a move that an earlier run left half done.
	Unfinished bool `json:"unfinished"`
}

// MasterLoad is the number of slots that a master has, and will have.
type MasterLoad struct {
	Node
	Before int `json:"slots_before"`
	After  int `json:"slots_after"`
}

// Method is how slots move: "migrate", "atomic" or "mixed".
type Method string

func methodOf(atomic, all int) Method {
	switch atomic {
	case 0:
		return "migrate"
	case all:
		return "atomic"
	}
	return "mixed"
}

func (m Method) words() string {
	return map[Method]string{"migrate": "MIGRATE", "atomic": "atomic migration", "mixed": "atomic migration and MIGRATE"}[m]
}

// MovePlanOf returns the view of a plan that has been checked.
func MovePlanOf(s *cluster.Snapshot, plan reshard.Plan, job *reshard.Job) MovePlan {
	view := MovePlan{
		Slots: plan.Len(), Keys: job.Keys, Bytes: job.Bytes, Method: methodOf(job.AtomicSlots.Len(), plan.Len()),
		Moves: []Move{}, snapshot: s,
	}
	add := func(moves []reshard.Move, unfinished bool) {
		for _, move := range moves {
			view.Moves = append(view.Moves, Move{NodeOf(s.Node(move.From)), NodeOf(s.Node(move.To)), move.Slots, move.Slots.Len(), unfinished})
		}
	}
	add(plan.Unfinished, true)
	add(plan.Moves, false)
	outcome := plan.Outcome(s)
	for _, master := range s.Masters() {
		view.Masters = append(view.Masters, MasterLoad{NodeOf(master), master.Slots.Len(), outcome[master.ID].Len()})
	}
	return view
}

// Render implements [View].
func (m MovePlan) Render(p *Page) {
	if m.Slots == 0 {
		p.Linef("No slot needs to move.")
		return
	}
	var rows [][]string
	for _, master := range m.Masters {
		change := ""
		if master.After != master.Before {
			change = fmt.Sprintf("%+d", master.After-master.Before)
		}
		rows = append(rows, []string{master.String(), master.ID.Short(), fmt.Sprint(master.Before), fmt.Sprint(master.After), change})
	}
	p.Table([]Column{{Title: "MASTER"}, {Title: "ID"}, {Title: "BEFORE", Right: true}, {Title: "AFTER", Right: true}, {Title: "CHANGE", Right: true}}, rows)
	p.Break()
	m.RenderMoves(p)
}

// RenderMoves is the part of the plan below the table of masters.
func (m MovePlan) RenderMoves(p *Page) {
	const shown = 10
	p.Prosef("Move %s with about %s (%s), by %s:", phrase.Count(m.Slots, "slot"), phrase.Count(m.Keys, "key"), phrase.Bytes(m.Bytes), m.Method.words())
	for i, move := range m.Moves {
		if i == shown && len(m.Moves) > shown+1 && !p.Verbose {
			p.Linef("  and %d more moves, which --verbose shows", len(m.Moves)-i)
			break
		}
		text := fmt.Sprintf("%s -> %s: %s", move.From, move.To, phrase.Slots(move.Slots))
		if move.Unfinished {
			text += ", left half done"
		}
		p.Labelled(Plain, "  ", text)
	}
}

// MoveResult is what has moved, also in a run that failed.
type MoveResult struct {
	Slots      int             `json:"slots"`
	Keys       int64           `json:"keys"`
	Method     Method          `json:"method"`
	Seconds    float64         `json:"seconds"`
	OpenSlots  cluster.SlotSet `json:"open_slots"`
	LostSlots  cluster.SlotSet `json:"lost_slots"`
	RescueFile string          `json:"rescue_file"`

	plan  MovePlan
	moved cluster.SlotSet
}

// MoveResultOf returns the view of a run.
func MoveResultOf(plan MovePlan, result reshard.Result, took time.Duration) MoveResult {
	return MoveResult{
		Slots: result.Slots.Len(), Keys: result.Keys, Method: methodOf(result.AtomicSlots.Len(), result.Slots.Len()),
		Seconds: took.Round(time.Millisecond).Seconds(), OpenSlots: result.Open, LostSlots: result.Lost, RescueFile: result.RescueFile,
		plan: plan, moved: result.Slots,
	}
}

// Render implements [View].
func (r MoveResult) Render(p *Page) {
	if r.Slots > 0 {
		p.Prosef("Moved %s and %s in %s s, by %s.", phrase.Count(r.Slots, "slot"), phrase.Count(r.Keys, "key"), humanize.FtoaWithDigits(r.Seconds, 2), r.Method.words())
	}
}
