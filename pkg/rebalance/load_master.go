package rebalance

import (
	"cmp"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// slotLoad is a slot during planning by load. It may be reassigned several times, and only its
// last owner counts.
type slotLoad struct {
	slot          cluster.Slot
	size, bytes   float64
	origin, owner *masterLoad
	avoided       bool
	leftAt        int // the value of reassignments when it first left its origin
}

func largestFirst(s, t *slotLoad) int { return cmp.Compare(t.size, s.size) }

// masterLoad is a master during planning by load.
type masterLoad struct {
	*share
	firstLoad, load, goal float64
	// room is the memory that it can take in. Giving away its own slots adds none, because those
	// moves may run last.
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

// choose returns movable slots that fit in the target's memory. Their load adds up to want, or
// as near to it as possible, and never to more than most.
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
