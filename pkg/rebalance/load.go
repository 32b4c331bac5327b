package rebalance

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Load is what the slots hold or cost. A slot that is not listed has nothing.
type Load struct {
	// Sizes are what is to be even, in any one unit.
	Sizes map[cluster.Slot]int64
	// Noise is by how many percent a master's total may differ between two
	// measurements. The threshold is at least twice this.
	Noise float64
	// Bytes is the memory that each slot takes, which is also the cost of moving it.
	Bytes map[cluster.Slot]int64
	// Room is the memory that each master can take in. One that is not listed has
	// no limit.
	Room map[cluster.NodeID]int64
}

// LoadPlan is a plan, and how far it gets.
type LoadPlan struct {
	reshard.Plan
	// Threshold is the one that was applied, in percent.
	Threshold float64
	// Deferred counts the slots that [Options.MaxSlots] leaves for later plans. If
	// none moves now, what is left are trades that do not fit into that limit.
	Deferred int
	// Masters are those that take part, by address.
	Masters []Standing
	// Heavy are the slots that keep a master above its goal, heaviest first.
	Heavy []cluster.Slot
	// Full are the masters that stay below their goal for want of room.
	Full []cluster.NodeID
}

// Standing is a master's load, in the unit of [Load.Sizes].
type Standing struct {
	ID                  cluster.NodeID
	Before, After, Goal int64
}

// PlanLoad moves close to the least load that brings every master within the
// threshold. It goes a little further, so that noise does not bring on another
// plan. If heavy slots or a lack of room keep some masters from their goals, the
// others are made even among themselves.
//
// It fails with [reshard.ErrNoRoom] if a master cannot be drained.
func PlanLoad(s *cluster.Snapshot, load Load, options Options) (LoadPlan, error) {
	plan := LoadPlan{Plan: reshard.Resume(s), Threshold: max(options.Threshold, 2*load.Noise)}
	shares, err := sharesOf(s, plan.Plan, options)
	if err != nil {
		return LoadPlan{}, err
	}
	if !(load.Noise >= 0) || math.IsInf(load.Noise, 0) {
		return LoadPlan{}, errors.New("the noise must be a number from 0 up")
	}
	// Even exact sizes change between runs.
	margin := max(load.Noise, min(plan.Threshold/4, 0.5))
	b := newBalance(shares, load, options.Avoid, (plan.Threshold-margin)/100, margin/100)
	if err := b.run(); err != nil {
		return LoadPlan{}, err
	}
	plan.Heavy, plan.Full = b.obstacles()
	changes := b.changes()
	part := firstPart(changes, options.MaxSlots)
	plan.Moves, plan.Deferred = movesOf(part), len(changes)-len(part)

	after := plan.Outcome(s)
	for _, h := range b.holders {
		plan.Masters = append(plan.Masters, Standing{h.id, load.of(s.Node(h.id).Slots), load.of(after[h.id]), int64(math.Round(h.goal))})
	}
	return plan, nil
}

func (l Load) of(slots cluster.SlotSet) (total int64) {
	for slot := range slots.All() {
		total += l.Sizes[slot]
	}
	return total
}

// obstacles says why masters are still beyond the threshold.
func (b *balance) obstacles() (heavy []cluster.Slot, full []cluster.NodeID) {
	for _, h := range b.holders {
		if h.cramped && h.shortfall(b.threshold()) > 0 {
			full = append(full, h.id)
		}
	}
	var parcels []*parcel
	for _, p := range b.parcels {
		h := p.holder
		beyondGoal := p.size > h.goal*(1+b.threshold())
		tooCoarse := full == nil && p.size > h.goal*max(b.threshold(), 0.01)
		if h.excess(b.threshold()) > 0 && (beyondGoal || tooCoarse) {
			parcels = append(parcels, p)
		}
	}
	slices.SortStableFunc(parcels, largestFirst)
	for _, p := range parcels {
		heavy = append(heavy, p.slot)
	}
	return heavy, full
}

// changes returns the parcels that end away from home, in the order in which
// they left it.
func (b *balance) changes() []*parcel {
	moved := slices.DeleteFunc(slices.Clone(b.parcels), func(p *parcel) bool { return p.holder == p.home })
	slices.SortFunc(moved, func(p, q *parcel) int { return cmp.Compare(p.turn, q.turn) })
	return moved
}

// firstPart returns up to limit changes that by themselves make the masters more
// even. Half of a trade may not, and the next run could then undo it, for ever.
func firstPart(changes []*parcel, limit int) []*parcel {
	if limit == 0 || len(changes) <= limit {
		return changes
	}
	if changes[0].home.weight == 0 {
		return changes[:limit]
	}
	if part := helpfulStart(changes[:limit]); len(part) > 0 {
		return part
	}
	for i := range changes {
		if len(helpfulStart(changes[i:i+1])) > 0 {
			return helpfulStart(changes[i:min(i+limit, len(changes))])
		}
	}
	return nil
}

// helpfulStart returns the longest start of changes that lowers the sum of each
// load's square over its weight.
func helpfulStart(changes []*parcel) []*parcel {
	shifted, rise, length := map[*holder]float64{}, 0.0, 0
	shift := func(h *holder, change float64) {
		rise += change * (2*(h.firstLoad+shifted[h]) + change) / h.weight
		shifted[h] += change
	}
	for i, p := range changes {
		shift(p.home, -p.size)
		if shift(p.holder, p.size); rise < 0 {
			length = i + 1
		}
	}
	return changes[:length]
}

func movesOf(changes []*parcel) []reshard.Move {
	var routes [][2]*holder
	slots := map[[2]*holder][]cluster.Slot{}
	for _, p := range changes {
		route := [2]*holder{p.home, p.holder}
		if slots[route] == nil {
			routes = append(routes, route)
		}
		slots[route] = append(slots[route], p.slot)
	}
	var moves []reshard.Move
	for _, route := range routes {
		moves = append(moves, reshard.Move{From: route[0].id, To: route[1].id, Slots: cluster.SlotsOf(slots[route]...)})
	}
	return moves
}
