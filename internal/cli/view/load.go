package view

import (
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Measure is what a rebalance evens out.
type Measure string

// The measures.
const (
	BySlots  Measure = "slots"
	ByKeys   Measure = "keys"
	ByMemory Measure = "memory" // in bytes
	ByCPU    Measure = "cpu"    // in microseconds a second
)

func (m Measure) format(amount int64) string {
	switch m {
	case ByMemory:
		return phrase.Bytes(amount)
	case ByCPU:
		return fmt.Sprintf("%.1f ms/s", float64(amount)/1000)
	}
	return humanize.Comma(amount)
}

// LoadReport is the part of a [RebalancePlan] that is about load.
type LoadReport struct {
	Source     slotstats.Source `json:"source"`
	Masters    []Standing       `json:"masters"`
	HeavySlots []HeavySlot      `json:"heavy_slots"`
	Full       []Node           `json:"full"`
	Deferred   int              `json:"deferred_slots"`

	by        Measure
	threshold float64
	heavy     int // the number of heavy slots; HeavySlots lists only the first
}

// Standing is a master's load, in the unit of the measure.
type Standing struct {
	Node
	Before int64 `json:"before"`
	After  int64 `json:"after"`
	Goal   int64 `json:"goal"`
}

// HeavySlot is a slot that keeps its master above the goal.
type HeavySlot struct {
	Slot    cluster.Slot `json:"slot"`
	Owner   Node         `json:"owner"`
	Size    int64        `json:"size"`
	Biggest []SizedKey   `json:"biggest_keys"`
}

// SizedKey is a key and its memory.
type SizedKey struct {
	Key   Binary `json:"key"`
	Bytes int64  `json:"bytes"`
}

func (k SizedKey) String() string {
	return phrase.Key(string(k.Key)) + " (" + phrase.Bytes(k.Bytes) + ")"
}

func loadReportOf(s *cluster.Snapshot, plan *ops.LoadPlan) *LoadReport {
	r := &LoadReport{
		Source: plan.Load.Source, HeavySlots: []HeavySlot{}, Full: NodesOf(mapped(plan.Full, s.Node)), Deferred: plan.Deferred,
		by: Measure(plan.Load.By), threshold: plan.Threshold, heavy: len(plan.Heavy),
	}
	for _, master := range plan.Masters {
		r.Masters = append(r.Masters, Standing{NodeOf(s.Node(master.ID)), master.Before, master.After, master.Goal})
	}
	for i, biggest := range plan.BiggestKeys {
		slot := plan.Heavy[i]
		heavy := HeavySlot{slot, NodeOf(s.Owner(slot)), plan.Load.Sizes[slot], []SizedKey{}}
		for _, key := range biggest {
			heavy.Biggest = append(heavy.Biggest, SizedKey{Binary(key.Name), key.Bytes})
		}
		r.HeavySlots = append(r.HeavySlots, heavy)
	}
	return r
}

func (r LoadReport) warnings() []string {
	var warnings []string
	for _, heavy := range r.HeavySlots {
		size := r.by.format(heavy.Size)
		if r.by == ByKeys {
			size = phrase.Count(heavy.Size, "key")
		}
		text := fmt.Sprintf("slot %d on %s is too heavy to balance, with %s", heavy.Slot, heavy.Owner, size)
		if len(heavy.Biggest) > 0 {
			text += "; biggest: " + phrase.List(heavy.Biggest)
		}
		warnings = append(warnings, text)
	}
	if more := r.heavy - len(r.HeavySlots); more > 0 {
		warnings = append(warnings, "the same holds for "+phrase.Count(more, "smaller slot"))
	}
	if len(r.Full) > 0 {
		warnings = append(warnings, fmt.Sprintf("there is no room for a whole share on %s; raise maxmemory there and on the replicas", phrase.List(r.Full)))
	}
	return warnings
}

func (r LoadReport) render(p *console.Page, plan MovePlan) {
	var rows [][]string
	for _, master := range r.Masters {
		slots := plan.Masters[slices.IndexFunc(plan.Masters, func(m MasterLoad) bool { return m.ID == master.ID })]
		off := ""
		if master.Goal > 0 {
			off = fmt.Sprintf("%+.1f%%", float64(1000*(master.After-master.Goal)/master.Goal)/10)
		}
		rows = append(rows, []string{
			master.String(), master.ID.Short(), r.by.format(master.Before), r.by.format(master.After), off,
			fmt.Sprintf("%d -> %d", slots.Before, slots.After),
		})
	}
	p.Table([]console.Column{
		{Title: "MASTER"},
		{Title: "ID"},
		{Title: map[Measure]string{ByKeys: "KEYS", ByMemory: "MEMORY", ByCPU: "CPU"}[r.by], Right: true},
		{Title: "AFTER", Right: true},
		{Title: "TO GOAL", Right: true, Optional: true},
		{Title: "SLOTS", Right: true, Optional: true},
	}, rows)
	p.Break()
	switch {
	case plan.Slots > 0:
		plan.renderMoves(p)
		if r.Deferred > 0 {
			p.Prosef("That leaves %s for later runs.", phrase.Count(r.Deferred, "slot"))
		}
	case !slices.ContainsFunc(r.Masters, func(m Standing) bool { return m.Before > 0 }):
		p.Prosef("No slot needs to move: the cluster is idle.")
	case r.heavy+len(r.Full)+r.Deferred > 0:
		p.Prosef("No slot moves: nothing in reach would make the masters more even.")
	default:
		p.Prosef("No slot needs to move: the masters are within %v%% of their shares.", r.threshold)
	}
}
