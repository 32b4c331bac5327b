package rebalance

import (
	"cmp"
	"errors"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// Load is what the slots hold or cost. A slot that is not listed has nothing.
type Load struct {
	// Sizes are the amounts to balance, in any one unit.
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
	// Deferred counts the slots that [Options.MaxSlots] leaves for later plans. If no slot moves
	// now, only exchanges of slots remain, and they exceed that limit.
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

// PlanLoad brings every master within the threshold, and moves close to the least load that
// can. It goes a little further, so that noise does not trigger another plan. If heavy slots
// or a lack of memory keep some masters from their goals, the others are balanced among
// themselves.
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
	b := &balance{aim: (plan.Threshold - margin) / 100, margin: margin / 100}
	for _, share := range shares {
		b.addMaster(share, load, options.Avoid)
	}
	if err := b.run(); err != nil {
		return LoadPlan{}, err
	}
	plan.Heavy, plan.Full = b.obstacles()
	changes := b.changes()
	part := firstPart(changes, options.MaxSlots)
	plan.Moves, plan.Deferred = movesOf(part), len(changes)-len(part)

	after := plan.Outcome(s)
	for _, m := range b.masters {
		plan.Masters = append(plan.Masters, Standing{m.id, load.of(s.Node(m.id).Slots), load.of(after[m.id]), int64(math.Round(m.goal))})
	}
	return plan, nil
}

func (l Load) of(slots cluster.SlotSet) int64 {
	return list.Sum(slices.Collect(slots.All()), func(slot cluster.Slot) int64 { return l.Sizes[slot] })
}

func (b *balance) obstacles() (heavy []cluster.Slot, full []cluster.NodeID) {
	for _, m := range b.masters {
		if m.outOfRoom && m.shortfall(b.threshold()) > 0 {
			full = append(full, m.id)
		}
	}
	slotLoads := list.Filter(b.slotLoads, func(s *slotLoad) bool {
		beyondGoal := s.size > s.owner.goal*(1+b.threshold())
		tooCoarse := full == nil && s.size > s.owner.goal*max(b.threshold(), 0.01)
		return s.owner.excess(b.threshold()) > 0 && (beyondGoal || tooCoarse)
	})
	slices.SortStableFunc(slotLoads, largestFirst)
	return list.Map(slotLoads, slotOf), full
}

func slotOf(s *slotLoad) cluster.Slot { return s.slot }

// changes returns the slots that end up with a new owner, in the order in which they first moved.
func (b *balance) changes() []*slotLoad {
	moved := list.Filter(b.slotLoads, func(s *slotLoad) bool { return s.owner != s.origin })
	slices.SortFunc(moved, func(s, t *slotLoad) int { return cmp.Compare(s.leftAt, t.leftAt) })
	return moved
}

// firstPart returns up to limit changes that by themselves make the masters more even. Half of
// a trade may not, and each run could then undo the one before.
func firstPart(changes []*slotLoad, limit int) []*slotLoad {
	if limit == 0 || len(changes) <= limit {
		return changes
	}
	if changes[0].origin.weight == 0 {
		return changes[:limit]
	}
	if part := improvingPrefix(changes[:limit]); len(part) > 0 {
		return part
	}
	for i := range changes {
		if len(improvingPrefix(changes[i:i+1])) > 0 {
			return improvingPrefix(changes[i:min(i+limit, len(changes))])
		}
	}
	return nil
}

// improvingPrefix returns the longest one that lowers the sum of load*load/weight over the masters.
func improvingPrefix(changes []*slotLoad) []*slotLoad {
	shifted, rise, length := map[*masterLoad]float64{}, 0.0, 0
	shift := func(m *masterLoad, change float64) {
		rise += change * (2*(m.firstLoad+shifted[m]) + change) / m.weight
		shifted[m] += change
	}
	for i, s := range changes {
		shift(s.origin, -s.size)
		if shift(s.owner, s.size); rise < 0 {
			length = i + 1
		}
	}
	return changes[:length]
}

func movesOf(changes []*slotLoad) []reshard.Move {
	byRoute := list.GroupBy(changes, func(s *slotLoad) [2]*masterLoad { return [2]*masterLoad{s.origin, s.owner} })
	return list.Map(byRoute, func(moved []*slotLoad) reshard.Move {
		return reshard.Move{From: moved[0].origin.id, To: moved[0].owner.id, Slots: cluster.SlotsOf(list.Map(moved, slotOf)...)}
	})
}

// slotLoad is a slot during planning. It may be reassigned several times, and only its last owner counts.
type slotLoad struct {
	slot          cluster.Slot
	size, bytes   float64
	origin, owner *masterLoad
	avoided       bool
	leftAt        int // the value of reassignments when it first left its origin
}

func largestFirst(s, t *slotLoad) int { return cmp.Compare(t.size, s.size) }

type masterLoad struct {
	*share
	firstLoad, load, goal float64
	// room is the memory that it can take in. Giving slots away adds none, because those moves may run last.
	room      float64
	outOfRoom bool // it had to skip a slot for lack of memory

	movable     []*slotLoad // the slots that it can give away, in order of preference
	count, kept int         // how many slots it has, and how many of them it had at first
}

func (b *balance) addMaster(share *share, load Load, avoid cluster.SlotSet) {
	m := &masterLoad{share: share, room: math.Inf(1), count: share.slots.Len(), kept: share.slots.Len()}
	if room, limited := load.Room[m.id]; limited {
		m.room = float64(max(room, 0))
	}
	for slot := range share.slots.All() {
		s := &slotLoad{slot: slot, size: float64(max(load.Sizes[slot], 0)), bytes: float64(max(load.Bytes[slot], 0)), origin: m, owner: m}
		s.avoided = m.weight > 0 && avoid.Has(slot)
		b.slotLoads, m.load = append(b.slotLoads, s), m.load+s.size
		if s.size > 0 && !s.avoided {
			m.movable = append(m.movable, s)
		}
	}
	m.firstLoad = m.load
	sortMovable(m.movable)
	b.masters = append(b.masters, m)
}

// sortMovable puts the slots with much load per byte first, then the large ones, and those
// with little load per byte last. Ordinary slots stay in slot order, so that they move as
// ranges.
func sortMovable(movable []*slotLoad) {
	if len(movable) == 0 {
		return
	}
	const unusual = 3
	size := func(s *slotLoad) float64 { return s.size }
	yield := func(s *slotLoad) float64 { return s.size / max(s.bytes, 1) }
	usualSize, usualYield := median(movable, size), median(movable, yield)
	rank := func(s *slotLoad) (class int, within float64) {
		switch {
		case yield(s) > usualYield*unusual:
			return 2, yield(s)
		case yield(s) < usualYield/unusual:
			return -1, yield(s)
		case s.size > usualSize*unusual:
			return 1, s.size
		}
		return 0, 0
	}
	slices.SortFunc(movable, func(s, t *slotLoad) int {
		sClass, sWithin := rank(s)
		tClass, tWithin := rank(t)
		return cmp.Or(cmp.Compare(tClass, sClass), cmp.Compare(tWithin, sWithin), cmp.Compare(s.slot, t.slot))
	})
}

func median(slotLoads []*slotLoad, of func(*slotLoad) float64) float64 {
	values := list.Map(slotLoads, of)
	slices.Sort(values)
	return values[len(values)/2]
}

// excess and shortfall are how far the load is above or below a band around the goal. A
// negative value is how much the master could still take, or give.
func (m *masterLoad) excess(band float64) float64    { return m.load - m.goal*(1+band) }
func (m *masterLoad) shortfall(band float64) float64 { return m.goal*(1-band) - m.load }

func (m *masterLoad) within(band float64) bool { return m.excess(band) <= 0 && m.shortfall(band) <= 0 }

// deviation is the distance from the goal after a change in load, as a fraction of the goal.
func (m *masterLoad) deviation(change float64) float64 {
	return math.Abs(m.load+change-m.goal) / m.goal
}

// roomFor returns the extra memory that a slot would take on this master.
func (m *masterLoad) roomFor(s *slotLoad) float64 {
	if s.origin == m {
		return 0
	}
	return s.bytes
}

// choose returns movable slots that fit the target's memory, with a load near want and never above most.
func (m *masterLoad) choose(target *masterLoad, want, most float64) (chosen []*slotLoad, sum float64) {
	// A master that gave its last slot could turn into a replica before it got another.
	room, spare := target.room, m.kept-1
	fits := func(s *slotLoad) bool {
		if sum >= want || sum+s.size > most || s.origin == m && spare <= 0 {
			return false
		}
		target.outOfRoom = target.outOfRoom || target.roomFor(s) > room
		return target.roomFor(s) <= room
	}
	take := func(s *slotLoad) {
		chosen, sum, room = append(chosen, s), sum+s.size, room-target.roomFor(s)
		if s.origin == m {
			spare--
		}
	}
	const overshoot = 1.02 // allowed, so as not to split a range
	var smallestTooLarge *slotLoad
	for _, s := range m.movable {
		switch {
		case !fits(s):
		case sum+s.size <= want*overshoot:
			take(s)
		case smallestTooLarge == nil || s.size < smallestTooLarge.size:
			smallestTooLarge = s
		}
	}
	if smallestTooLarge != nil && fits(smallestTooLarge) {
		take(smallestTooLarge)
	}
	return chosen, sum
}
