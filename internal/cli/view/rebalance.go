package view

import (
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RebalancePlan is a [MovePlan] that evens out the masters.
type RebalancePlan struct {
	MovePlan
	By        slotstats.Metric `json:"by"`
	Threshold float64          `json:"threshold"`
	Load      *loadReport      `json:"load,omitempty"` // unless it is by slots

	Weights map[cluster.NodeID]float64 `json:"-"`
}

// RebalancePlanOf returns the view of a plan, and says what keeps masters from their goals.
func RebalancePlanOf(plan *ops.Rebalance) (view RebalancePlan, warnings []string) {
	view = RebalancePlan{MovePlan: *MovePlanOf(plan.Move), By: "slots", Threshold: plan.Options.Threshold, Weights: plan.Options.Weights}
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

// Render implements [console.View].
func (r RebalancePlan) Render(p *console.Page) {
	switch {
	case r.Load != nil:
		r.Load.render(p, r.MovePlan)
	case r.Slots == 0:
		p.Prosef("No slot needs to move: the masters are within %v%% of their shares.", r.Threshold)
	default:
		r.MovePlan.Render(p)
	}
}

// loadReport is the part of a [RebalancePlan] that is about load.
type loadReport struct {
	Source     slotstats.Source `json:"source"`
	Masters    []standing       `json:"masters"`
	HeavySlots []heavySlot      `json:"heavy_slots"`
	Full       []Node           `json:"full"`
	Deferred   int              `json:"deferred_slots"`

	by        slotstats.Metric
	threshold float64
	heavy     int // the number of heavy slots; HeavySlots lists only the first
}

// standing is a master's load, in the unit of [loadReport.format].
type standing struct {
	Node
	Before int64 `json:"before"`
	After  int64 `json:"after"`
	Goal   int64 `json:"goal"`
}

// heavySlot is a slot that keeps its master above the goal.
type heavySlot struct {
	Slot    cluster.Slot `json:"slot"`
	Owner   Node         `json:"owner"`
	Size    int64        `json:"size"`
	Biggest []sizedKey   `json:"biggest_keys"`
}

type sizedKey struct {
	Key   binary `json:"key"`
	Bytes int64  `json:"bytes"`
}

func (k sizedKey) String() string {
	return phrase.Key(string(k.Key)) + " (" + phrase.Bytes(k.Bytes) + ")"
}

func loadReportOf(s *cluster.Snapshot, plan *ops.LoadPlan) *loadReport {
	r := &loadReport{
		Source: plan.Load.Source, HeavySlots: []heavySlot{}, Full: NodesOf(mapped(plan.Full, s.Node)), Deferred: plan.Deferred,
		by: plan.Load.By, threshold: plan.Threshold, heavy: len(plan.Heavy),
	}
	for _, master := range plan.Masters {
		r.Masters = append(r.Masters, standing{NodeOf(s.Node(master.ID)), master.Before, master.After, master.Goal})
	}
	for i, biggest := range plan.BiggestKeys {
		slot, keys := plan.Heavy[i], mapped(biggest, func(key slotstats.Key) sizedKey { return sizedKey{binary(key.Name), key.Bytes} })
		r.HeavySlots = append(r.HeavySlots, heavySlot{slot, NodeOf(s.Owner(slot)), plan.Load.Sizes[slot], keys})
	}
	return r
}

// format takes memory in bytes, and CPU time in microseconds a second.
func (r loadReport) format(amount int64) string {
	switch r.by {
	case slotstats.Memory:
		return phrase.Bytes(amount)
	case slotstats.CPU:
		return fmt.Sprintf("%.1f ms/s", float64(amount)/1000)
	}
	return humanize.Comma(amount)
}

func (r loadReport) warnings() (warnings []string) {
	for _, heavy := range r.HeavySlots {
		size := r.format(heavy.Size)
		if r.by == slotstats.Keys {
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

func (r loadReport) render(p *console.Page, plan MovePlan) {
	var rows [][]string
	for _, master := range r.Masters {
		slots := plan.Masters[slices.IndexFunc(plan.Masters, func(m masterLoad) bool { return m.ID == master.ID })]
		off := ""
		if master.Goal > 0 {
			off = fmt.Sprintf("%+.1f%%", float64(1000*(master.After-master.Goal)/master.Goal)/10)
		}
		rows = append(rows, []string{
			master.String(), master.ID.Short(), r.format(master.Before), r.format(master.After), off,
			fmt.Sprintf("%d -> %d", slots.Before, slots.After),
		})
	}
	p.Table([]console.Column{
		{Title: "MASTER"},
		{Title: "ID"},
		{Title: strings.ToUpper(string(r.by)), Right: true},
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
	case !slices.ContainsFunc(r.Masters, func(m standing) bool { return m.Before > 0 }):
		p.Prosef("No slot needs to move: the cluster is idle.")
	case r.heavy+len(r.Full)+r.Deferred > 0:
		p.Prosef("No slot moves: nothing in reach would make the masters more even.")
	default:
		p.Prosef("No slot needs to move: the masters are within %v%% of their shares.", r.threshold)
	}
}
