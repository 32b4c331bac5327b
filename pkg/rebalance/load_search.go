package rebalance

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// balance is the search for a plan by load. Even packing is NP-hard, so it is a
// local search: shift slots that fit, exchange those that do not, set aside the
// masters that are stuck, and go on with the rest.
type balance struct {
	masters       []*masterLoad
	slotLoads     []*slotLoad
	reassignments int

	// A master beyond aim+margin of its goal is brought within aim. Both are fractions.
	aim, margin float64
}

func (b *balance) threshold() float64 { return b.aim + b.margin }

func (b *balance) run() error {
	divideLoad(b.masters)
	if err := b.drain(); err != nil {
		return err
	}
	drained := b.reassignments > 0
	// End with a pass at the threshold, as the next run would begin, so that it finds nothing to
	// move.
	const mostRounds = 4
	for round := 0; round < mostRounds && (b.balanceWithin(b.threshold()) || drained && round == 0); round++ {
		b.balanceWithin(b.aim)
	}
	divideLoad(b.masters)

	// Undo a plan that changes no master's load noticeably. On a master with a heavy slot, a few
	// new keys could otherwise move on every run.
	if !drained && !slices.ContainsFunc(b.masters, func(m *masterLoad) bool {
		return math.Abs(m.load-m.firstLoad) > b.margin*m.goal/2
	}) {
		for _, s := range b.slotLoads {
			b.reassign(s.owner, s.origin, s)
		}
	}
	b.closeGaps()
	return nil
}

func divideLoad(masters []*masterLoad) {
	load, weight := list.Sum(masters, func(m *masterLoad) float64 { return m.load }), list.Sum(masters, func(m *masterLoad) float64 { return m.weight })
	for _, m := range masters {
		m.goal = load * m.weight / weight
	}
}

// balanceWithin balances the masters that are beyond the tolerance, and reports whether it
// moved anything.
func (b *balance) balanceWithin(tolerance float64) bool {
	start := b.reassignments
	for free := list.Filter(b.masters, func(m *masterLoad) bool { return m.weight > 0 }); len(free) > 1; {
		divideLoad(free)
		for b.shift(free, tolerance); b.exchange(free, tolerance); {
			b.shift(free, tolerance)
		}
		// Set aside the stuck masters, full ones first. A full master keeps the others above their
		// goals, and one that is stuck above its goal keeps the others below theirs.
		stuck := list.Filter(free, func(m *masterLoad) bool { return m.outOfRoom && m.shortfall(tolerance) > 0 })
		if len(stuck) == 0 {
			stuck = list.Filter(free, func(m *masterLoad) bool { return m.excess(tolerance) > 0 })
		}
		if len(stuck) == 0 {
			break
		}
		free = list.Filter(free, func(m *masterLoad) bool { return !slices.Contains(stuck, m) })
	}
	return b.reassignments > start
}

// splitByGoal returns the masters above their goal and those below, furthest first.
func splitByGoal(masters []*masterLoad) (sources, targets []*masterLoad) {
	sorted := slices.SortedStableFunc(slices.Values(masters), func(a, b *masterLoad) int { return cmp.Compare(b.deviation(0), a.deviation(0)) })
	return list.Filter(sorted, func(m *masterLoad) bool { return m.load > m.goal }), list.Filter(sorted, func(m *masterLoad) bool { return m.load < m.goal })
}

// shift moves slots that fit, and pushes no master out of its band. Moves that help both
// source and target come first, which keeps the load moved near the minimum.
func (b *balance) shift(masters []*masterLoad, tolerance float64) {
	sources, targets := splitByGoal(masters)
	over := list.Filter(sources, func(m *masterLoad) bool { return m.excess(tolerance) > 0 })
	under := list.Filter(targets, func(m *masterLoad) bool { return m.shortfall(tolerance) > 0 })
	b.moveLoad(over, b.aim, under, b.aim)
	b.moveLoad(over, b.aim, targets, 0)
	b.moveLoad(sources, 0, under, b.aim)
}

// moveLoad brings sources down to one band around their goals, and targets up to another.
func (b *balance) moveLoad(sources []*masterLoad, sourcesBand float64, targets []*masterLoad, targetsBand float64) {
	for _, source := range sources {
		for _, target := range targets {
			if source.excess(sourcesBand) <= 0 {
				break
			}
			if want := min(source.excess(sourcesBand), target.shortfall(targetsBand)); want > 0 {
				chosen, _ := source.choose(target, want, min(-source.shortfall(b.aim), -target.excess(b.aim)))
				b.reassign(source, target, chosen...)
			}
		}
	}
}

// exchange lets each master that is beyond the tolerance trade slots with one of the masters
// furthest on the other side of their goals. It reports whether any did.
func (b *balance) exchange(masters []*masterLoad, tolerance float64) bool {
	const partners = 8
	start := b.reassignments
	sources, targets := splitByGoal(masters)
	for _, source := range sources {
		targets = slices.DeleteFunc(targets, func(m *masterLoad) bool { return m.load >= m.goal })
		for _, target := range targets[:min(len(targets), partners)] {
			if !(source.within(tolerance) && target.within(tolerance)) && b.trade(source, target) {
				break
			}
		}
	}
	return b.reassignments > start
}

// trade swaps a slot that is too large for smaller ones, if the worse of the two masters gains more than noise.
func (b *balance) trade(source, target *masterLoad) bool {
	const tries, leastGain = 8, 0.001
	gain := max(b.margin, leastGain)
	worst := func(net float64) float64 { return max(source.deviation(-net), target.deviation(net)) }
	levelling := (source.load*target.goal - target.load*source.goal) / (source.goal + target.goal)
	candidates := list.Filter(source.movable, func(s *slotLoad) bool {
		return s.size >= gain*min(source.goal, target.goal) && target.roomFor(s) <= target.room && (s.origin != source || source.kept > 1)
	})
	slices.SortStableFunc(candidates, largestFirst)
	for _, s := range slices.Backward(candidates[max(len(candidates)-tries, 0):]) {
		back, sum := target.choose(source, s.size-levelling, s.size-levelling/2)
		if worst(s.size-sum) <= worst(0)-gain {
			b.reassign(source, target, s)
			b.reassign(target, source, back...)
			return true
		}
	}
	return false
}

// reassign gives slots to the target. They go to the front of its movable list, because they
// move anyway, so sending them elsewhere costs nothing more.
func (b *balance) reassign(source, target *masterLoad, slotLoads ...*slotLoad) {
	if source == target {
		return
	}
	for _, s := range slotLoads {
		b.reassignments++
		switch s.origin {
		case source:
			source.kept--
			s.leftAt = b.reassignments
		case target:
			target.kept++
		}
		s.owner = target
		source.load, source.room, source.count = source.load-s.size, source.room+source.roomFor(s), source.count-1
		target.load, target.room, target.count = target.load+s.size, target.room-target.roomFor(s), target.count+1
	}
	if movable := list.Filter(slotLoads, func(s *slotLoad) bool { return s.size > 0 }); movable != nil {
		source.movable = slices.DeleteFunc(source.movable, func(s *slotLoad) bool { return s.owner != source })
		target.movable = slices.Insert(target.movable, 0, movable...)
	}
}

// closeGaps sends a few empty slots along with their neighbours, which keeps ranges whole where keys are sparse.
func (b *balance) closeGaps() {
	const longest = 8
	last := 0 // index of the last slot so far that is not empty
	for i, s := range b.slotLoads {
		if s.size == 0 && s.bytes == 0 && !s.avoided {
			continue
		}
		left, gap := b.slotLoads[last], b.slotLoads[min(last+1, i):i]
		if left.origin == s.origin && left.owner == s.owner && len(gap) <= longest && int(s.slot-left.slot) == i-last &&
			(s.origin.weight == 0 || s.origin.kept > len(gap)) {
			for _, empty := range gap {
				b.reassign(empty.owner, s.owner, empty)
			}
		}
		last = i
	}
}

// drain empties the masters with weight 0. Slots with load go to the masters that are short of
// load, and the other slots to those that are short of slots.
func (b *balance) drain() error {
	targets := list.Filter(b.masters, func(m *masterLoad) bool { return m.weight > 0 })
	var weight float64
	var loaded []*slotLoad
	for _, m := range b.masters {
		if weight += m.weight; m.weight == 0 {
			loaded, m.movable = append(loaded, m.movable...), nil
		}
	}
	if err := b.distribute(loaded, targets, func(m *masterLoad, s *slotLoad) float64 { return (m.load + s.size) / m.goal }); err != nil {
		return err
	}
	b.closeGaps()
	idle := list.Filter(b.slotLoads, func(s *slotLoad) bool { return s.owner.weight == 0 })
	return b.distribute(idle, targets, func(m *masterLoad, _ *slotLoad) float64 {
		return float64(m.count) / (cluster.SlotCount * m.weight / weight)
	})
}

// distribute fills the emptiest target up to a fullness of 1, and then the next emptiest.
func (b *balance) distribute(slotLoads []*slotLoad, targets []*masterLoad, fullness func(*masterLoad, *slotLoad) float64) error {
	var target *masterLoad
	for _, s := range slotLoads {
		if target == nil || s.bytes > target.room || fullness(target, s) > 1 {
			target = nil
			for _, m := range targets {
				if s.bytes <= m.room && (target == nil || fullness(m, s) < fullness(target, s)) {
					target = m
				}
			}
		}
		if target == nil {
			return fmt.Errorf("%w: no master has room left for slot %d, so node %s cannot be drained", reshard.ErrNoRoom, s.slot, s.origin.id.Short())
		}
		b.reassign(s.owner, target, s)
	}
	return nil
}
