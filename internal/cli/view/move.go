package view

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rcm-cli/rcm/internal/cli/console"
	"github.com/rcm-cli/rcm/internal/move"
	"github.com/rcm-cli/rcm/internal/move/method"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MovePlan is slots that are to move, and the masters before and after.
type MovePlan struct {
	Slots    int          `json:"slots"`
	Keys     int64        `json:"keys"`
	Bytes    int64        `json:"bytes"`
	Method   methods      `json:"method"`
	Moves    []Move       `json:"moves"`
	Masters  []masterLoad `json:"masters"`
	BigSlots []bigSlot    `json:"big_slots"`
	// FullSyncs are the nodes that become replicas of a target, since their shard is emptied.
	FullSyncs []Node  `json:"full_syncs"`
	Seconds   float64 `json:"estimated_seconds"`

	Snapshot *cluster.Snapshot `json:"-"`
}

// Move is slots on their way from one master to another.
type Move struct {
	From   Node            `json:"from"`
	To     Node            `json:"to"`
	Slots  cluster.SlotSet `json:"slots"`
	Count  int             `json:"count"`
	Method methods         `json:"method"`
	Reason string          `json:"reason"`
	// Unfinished is set for a move that an earlier run left half done.
	Unfinished bool `json:"unfinished"`
}

// bigSlot is a slot that takes longer than one burst.
type bigSlot struct {
	Slot    cluster.Slot `json:"slot"`
	Keys    int64        `json:"keys"`
	Bytes   int64        `json:"bytes"`
	Seconds float64      `json:"open_seconds"`
	Stalls  bool         `json:"stalls"`
}

type masterLoad struct {
	Node
	Before int `json:"slots_before"`
	After  int `json:"slots_after"`
}

type methods []method.Code

// MarshalText gives "atomic", "copy", "migrate" or "mixed".
func (m methods) MarshalText() ([]byte, error) {
	if len(m) > 1 {
		return []byte("mixed"), nil
	}
	return []byte(append(m, method.Migrate)[0]), nil
}

func (m methods) String() string { return strings.Join(list.Map(m, method.Code.String), ", and by ") }

func methodsOf(slots cluster.SlotSet, choices []move.Choice) (all methods, reason string) {
	choices = list.Filter(choices, func(c move.Choice) bool { return !c.Slots.Intersect(slots).IsZero() })
	reasons := slices.Compact(slices.Sorted(slices.Values(list.Map(choices, func(c move.Choice) string { return c.Reason }))))
	return slices.Compact(slices.Sorted(slices.Values(list.Map(choices, func(c move.Choice) method.Code { return c.Method })))),
		strings.TrimPrefix(strings.Join(reasons, "; "), "; ")
}

// MovePlanOf returns the view of a plan that has been checked, or nil for none.
func MovePlanOf(checked *ops.Move) *MovePlan {
	if checked == nil {
		return nil
	}
	s, plan, job := checked.Snapshot, checked.Plan, checked.Job
	view := &MovePlan{Slots: plan.Len(), Keys: job.Keys, Bytes: job.Bytes, Moves: []Move{}, BigSlots: []bigSlot{}, Snapshot: s}
	view.FullSyncs, view.Seconds = NodesOf(checked.FullSyncs), checked.Takes.Round(time.Millisecond).Seconds()
	view.Method, _ = methodsOf(cluster.AllSlots(), job.Choices)
	for _, big := range job.BigSlots {
		view.BigSlots = append(view.BigSlots, bigSlot{big.Slot, big.Keys, big.Bytes, big.Open.Round(time.Millisecond).Seconds(), big.Stalls})
	}
	for i, move := range slices.Concat(plan.Unfinished, plan.Moves) {
		by, reason := methodsOf(move.Slots, job.Choices)
		view.Moves = append(view.Moves, Move{nodeOf(s.Node(move.From)), nodeOf(s.Node(move.To)), move.Slots, move.Slots.Len(), by, reason, i < len(plan.Unfinished)})
	}
	outcome := plan.Outcome(s)
	for _, master := range s.Masters() {
		view.Masters = append(view.Masters, masterLoad{nodeOf(master), master.Slots.Len(), outcome[master.ID].Len()})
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

func (m MovePlan) renderMoves(p *console.Page) {
	const shown = 10
	p.Prosef("Move %s with about %s (%s), by %s:", phrase.Count(m.Slots, "slot"), phrase.Count(m.Keys, "key"), phrase.Bytes(m.Bytes), m.Method)
	for i, move := range m.Moves {
		if i == shown && len(m.Moves) > shown+1 && !p.Verbose {
			p.Linef("  and %d more moves, which --verbose shows", len(m.Moves)-i)
			break
		}
		text := fmt.Sprintf("%s -> %s: %s", move.From, move.To, phrase.Slots(move.Slots))
		if move.Unfinished {
			text += ", left half done"
		}
		if len(m.Method) > 1 {
			text += ", by " + move.Method.String()
		}
		p.Labelled(console.Plain, "  ", text)
		// Neighbours with the same reason share its line.
		if move.Reason != "" && (i+1 == min(len(m.Moves), shown) || i+1 == len(m.Moves) || m.Moves[i+1].Reason != move.Reason) {
			p.Labelled(console.Plain, "    ", "("+move.Reason+")")
		}
	}
	p.Prosef("That takes about %s.", roughly(m.Seconds))
	for _, node := range m.FullSyncs {
		p.Prosef("%s then syncs in full from the master that takes its shard's last slot.", node)
	}
	stalling, open := list.Split(m.BigSlots, func(big bigSlot) bool { return big.Stalls })
	renderBigSlots(p, stalling, "So big that the source serves no client while the keys leave it:", "may take")
	renderBigSlots(p, open, "Too big for one burst, so commands with several keys there can fail with TRYAGAIN:", "may be open for")
}

// roughly writes an estimate as "3s" or "2m0s".
func roughly(seconds float64) time.Duration {
	if seconds > 120 {
		return time.Duration(seconds/60+0.5) * time.Minute
	}
	return time.Duration(math.Ceil(seconds)) * time.Second
}

func renderBigSlots(p *console.Page, slots []bigSlot, title, verb string) {
	const shown = 5
	if len(slots) > 0 {
		p.Prosef("%s", title)
	}
	for i, big := range slots {
		seconds := humanize.FtoaWithDigits(big.Seconds, 3)
		if i == shown && len(slots) > shown+1 && !p.Verbose {
			p.Labelledf(console.Plain, "  ", "and %s, which --verbose shows; each %s %s s", phrase.Count(len(slots)-i, "more slot"), verb, seconds)
			break
		}
		p.Labelledf(console.Plain, "  ", "slot %d, with %s (about %s), %s %s s", big.Slot, phrase.Count(big.Keys, "key"), phrase.Bytes(big.Bytes), verb, seconds)
	}
}

// MoveResult is what has moved, also in a run that failed.
type MoveResult struct {
	Slots      int             `json:"slots"`
	Keys       int64           `json:"keys"`
	Method     methods         `json:"method"`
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
	by, _ := methodsOf(result.Slots, result.Move.Job.Choices)
	return &MoveResult{
		Slots: result.Slots.Len(), Keys: result.Keys, Method: by,
		Seconds: result.Took.Round(time.Millisecond).Seconds(), OpenSlots: result.Open, LostSlots: result.Lost, RescueFile: result.RescueFile,
		Plan: MovePlanOf(result.Move), Moved: result.Slots,
	}
}

// Render implements [console.View].
func (r MoveResult) Render(p *console.Page) {
	if r.Slots > 0 {
		p.Prosef("Moved %s and %s in %s s, by %s.", phrase.Count(r.Slots, "slot"), phrase.Count(r.Keys, "key"), humanize.FtoaWithDigits(r.Seconds, 2), r.Method)
	}
}

// RebalancePlan is a [MovePlan] that evens out the masters.
type RebalancePlan struct {
	MovePlan
	By        slotstats.Metric `json:"by"`
	Threshold float64          `json:"threshold"`
	Load      *loadReport      `json:"load,omitempty"` // unless it is by slots
	Weighted  []weighted       `json:"weights"`
	Excluded  []Node           `json:"excluded"`

	Weights map[cluster.NodeID]float64 `json:"-"`
}

type weighted struct {
	Node   Node    `json:"node"`
	Weight float64 `json:"weight"`
}

// RebalancePlanOf returns the view of a plan, and says what keeps masters from their goals.
func RebalancePlanOf(plan *ops.Rebalance) (view RebalancePlan, warnings []string) {
	view = RebalancePlan{MovePlan: *MovePlanOf(plan.Move), By: cmp.Or(plan.By, "slots"), Threshold: plan.Options.Threshold, Weights: plan.Options.Weights}
	view.Weighted = mapped(slices.Sorted(maps.Keys(view.Weights)), func(id cluster.NodeID) weighted { return weighted{nodeOf(plan.Snapshot.Node(id)), view.Weights[id]} })
	view.Excluded = NodesOf(list.Map(plan.Options.Exclude, plan.Snapshot.Node))
	if plan.ByLoad == nil {
		return view, nil
	}
	view.Load = loadReportOf(plan.Snapshot, plan.ByLoad)
	view.Threshold, warnings = view.Load.threshold, view.Load.warnings()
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
		r.Masters = append(r.Masters, standing{nodeOf(s.Node(master.ID)), master.Before, master.After, master.Goal})
	}
	for i, biggest := range plan.BiggestKeys {
		slot, keys := plan.Heavy[i], mapped(biggest, func(key slotstats.Key) sizedKey { return sizedKey{binary(key.Name), key.Bytes} })
		r.HeavySlots = append(r.HeavySlots, heavySlot{slot, nodeOf(s.Owner(slot)), plan.Load.Sizes[slot], keys})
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
