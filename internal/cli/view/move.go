package view

import (
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MovePlan is slots that are to move, and the masters before and after.
type MovePlan struct {
	Slots    int          `json:"slots"`
	Keys     int64        `json:"keys"`
	Bytes    int64        `json:"bytes"`
	Method   Method       `json:"method"`
	Moves    []Move       `json:"moves"`
	Masters  []masterLoad `json:"masters"`
	BigSlots []bigSlot    `json:"big_slots"`

	Snapshot *cluster.Snapshot `json:"-"`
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

// bigSlot is a slot that stays open for longer than one burst.
type bigSlot struct {
	Slot    cluster.Slot `json:"slot"`
	Keys    int64        `json:"keys"`
	Bytes   int64        `json:"bytes"`
	Seconds float64      `json:"open_seconds"`
}

type masterLoad struct {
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

// MovePlanOf returns the view of a plan that has been checked, or nil for none.
func MovePlanOf(move *ops.Move) *MovePlan {
	if move == nil {
		return nil
	}
	s, plan, job := move.Snapshot, move.Plan, move.Job
	view := &MovePlan{
		Slots: plan.Len(), Keys: job.Keys, Bytes: job.Bytes, Method: methodOf(job.AtomicSlots.Len(), plan.Len()),
		Moves: []Move{}, BigSlots: []bigSlot{}, Snapshot: s,
	}
	for _, big := range job.BigSlots {
		view.BigSlots = append(view.BigSlots, bigSlot{big.Slot, big.Keys, big.Bytes, big.Open.Round(time.Millisecond).Seconds()})
	}
	for i, move := range slices.Concat(plan.Unfinished, plan.Moves) {
		view.Moves = append(view.Moves, Move{NodeOf(s.Node(move.From)), NodeOf(s.Node(move.To)), move.Slots, move.Slots.Len(), i < len(plan.Unfinished)})
	}
	outcome := plan.Outcome(s)
	for _, master := range s.Masters() {
		view.Masters = append(view.Masters, masterLoad{NodeOf(master), master.Slots.Len(), outcome[master.ID].Len()})
	}
	return view
}

// Render implements [console.View].
func (m MovePlan) Render(p *console.Page) {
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
	p.Table([]console.Column{{Title: "MASTER"}, {Title: "ID"}, {Title: "BEFORE", Right: true}, {Title: "AFTER", Right: true}, {Title: "CHANGE", Right: true}}, rows)
	p.Break()
	m.renderMoves(p)
}

// renderMoves is the part of the plan below the table of masters.
func (m MovePlan) renderMoves(p *console.Page) {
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
		p.Labelled(console.Plain, "  ", text)
	}
	if len(m.BigSlots) > 0 {
		m.renderBigSlots(p)
	}
}

func (m MovePlan) renderBigSlots(p *console.Page) {
	const shown = 5
	p.Prosef("Too big for one burst, so commands with several keys there can fail with TRYAGAIN:")
	for i, big := range m.BigSlots {
		seconds := humanize.FtoaWithDigits(big.Seconds, 3)
		if i == shown && len(m.BigSlots) > shown+1 && !p.Verbose {
			p.Labelledf(console.Plain, "  ", "and %s, which --verbose shows; each may be open for %s s", phrase.Count(len(m.BigSlots)-i, "more slot"), seconds)
			break
		}
		p.Labelledf(console.Plain, "  ", "slot %d, with %s (about %s), may be open for %s s", big.Slot, phrase.Count(big.Keys, "key"), phrase.Bytes(big.Bytes), seconds)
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

	Plan  *MovePlan       `json:"-"`
	Moved cluster.SlotSet `json:"-"`
}

// MoveResultOf returns the view of a run, or nil for none.
func MoveResultOf(result *ops.MoveResult) *MoveResult {
	if result == nil {
		return nil
	}
	return &MoveResult{
		Slots: result.Slots.Len(), Keys: result.Keys, Method: methodOf(result.AtomicSlots.Len(), result.Slots.Len()),
		Seconds: result.Took.Round(time.Millisecond).Seconds(), OpenSlots: result.Open, LostSlots: result.Lost, RescueFile: result.RescueFile,
		Plan: MovePlanOf(result.Move), Moved: result.Slots,
	}
}

// Render implements [console.View].
func (r MoveResult) Render(p *console.Page) {
	if r.Slots > 0 {
		p.Prosef("Moved %s and %s in %s s, by %s.", phrase.Count(r.Slots, "slot"), phrase.Count(r.Keys, "key"), humanize.FtoaWithDigits(r.Seconds, 2), r.Method.words())
	}
}
