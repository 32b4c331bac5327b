package rebalance

import (
	"cmp"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// balance is the search for a plan by load. Even packing is NP-hard, so it is a
// local search: shift slots that fit, exchange those that do not, set aside the
// masters that are stuck, and go on with the rest.
type balance struct {
	holders []*holder
	parcels []*parcel
	turns   int

	// A master beyond aim+margin of its goal is brought within aim. Both are fractions.
	aim, margin float64
}

func newBalance(shares []*share, load Load, avoid cluster.SlotSet, aim, margin float64) *balance {
	b := &balance{aim: aim, margin: margin}
	for _, share := range shares {
		h, parcels := newHolder(share, load, avoid)
		b.holders, b.parcels = append(b.holders, h), append(b.parcels, parcels...)
	}
	return b
}

func (b *balance) threshold() float64 { return b.aim + b.margin }

func (b *balance) run() error {
	divideLoad(b.holders)
	if err := b.drain(); err != nil {
		return err
	}
	drained := b.turns > 0
	// The last look at the threshold is the one that the next run would take.
	const mostRounds = 4
	for round := 0; round < mostRounds && (b.settle(b.threshold()) || drained && round == 0); round++ {
		b.settle(b.aim)
	}
	divideLoad(b.holders)

	// Beside a heavy slot there are always a few new keys that could move.
	if !drained && !slices.ContainsFunc(b.holders, func(h *holder) bool {
		return math.Abs(h.load-h.firstLoad) > b.margin*h.goal/2
	}) {
		for _, p := range b.parcels {
			b.hand(p.holder, p.home, p)
		}
	}
	b.closeGaps()
	return nil
}

// divideLoad sets goals by weight.
func divideLoad(holders []*holder) {
	var load, weight float64
	for _, h := range holders {
		load, weight = load+h.load, weight+h.weight
	}
	for _, h := range holders {
		h.goal = load * h.weight / weight
	}
}

// settle works on the holders that are beyond the tolerance, and reports whether
// it moved anything.
func (b *balance) settle(tolerance float64) bool {
	start := b.turns
	for free := filter(b.holders, func(h *holder) bool { return h.weight > 0 }); len(free) > 1; {
		divideLoad(free)
		for b.shift(free, tolerance); b.exchange(free, tolerance); {
			b.shift(free, tolerance)
		}
		// A full master makes others look stuck above their goals, and one that is
		// stuck above makes others look stuck below.
		stuck := filter(free, func(h *holder) bool { return h.cramped && h.shortfall(tolerance) > 0 })
		if len(stuck) == 0 {
			stuck = filter(free, func(h *holder) bool { return h.excess(tolerance) > 0 })
		}
		if len(stuck) == 0 {
			break
		}
		free = filter(free, func(h *holder) bool { return !slices.Contains(stuck, h) })
	}
	return b.turns > start
}

func filter(holders []*holder, keep func(*holder) bool) []*holder {
	return slices.DeleteFunc(slices.Clone(holders), func(h *holder) bool { return !keep(h) })
}

// sides returns the holders above their goal and those below, furthest first.
func sides(holders []*holder) (givers, takers []*holder) {
	sorted := slices.SortedStableFunc(slices.Values(holders), func(a, b *holder) int { return cmp.Compare(b.deviation(0), a.deviation(0)) })
	return filter(sorted, func(h *holder) bool { return h.load > h.goal }), filter(sorted, func(h *holder) bool { return h.load < h.goal })
}

// shift moves slots that fit, and takes no holder out of the band. Load that helps
// both ends goes first, which is what keeps the total near the least.
func (b *balance) shift(holders []*holder, tolerance float64) {
	givers, takers := sides(holders)
	over := filter(givers, func(h *holder) bool { return h.excess(tolerance) > 0 })
	under := filter(takers, func(h *holder) bool { return h.shortfall(tolerance) > 0 })
	b.pour(over, b.aim, under, b.aim)
	b.pour(over, b.aim, takers, 0)
	b.pour(givers, 0, under, b.aim)
}

// pour brings givers down to one band around their goals, and takers up to another.
func (b *balance) pour(givers []*holder, giversBand float64, takers []*holder, takersBand float64) {
	for _, giver := range givers {
		for _, taker := range takers {
			if giver.excess(giversBand) <= 0 {
				break
			}
			if want := min(giver.excess(giversBand), taker.shortfall(takersBand)); want > 0 {
				chosen, _ := giver.choose(taker, want, min(-giver.shortfall(b.aim), -taker.excess(b.aim)))
				b.hand(giver, taker, chosen...)
			}
		}
	}
}

// exchange lets each holder that is beyond the tolerance trade with one of the
// furthest on the other side, and reports whether any did.
func (b *balance) exchange(holders []*holder, tolerance float64) bool {
	const partners = 8
	start := b.turns
	givers, takers := sides(holders)
	for _, giver := range givers {
		takers = slices.DeleteFunc(takers, func(h *holder) bool { return h.load >= h.goal })
		for _, taker := range takers[:min(len(takers), partners)] {
			if !(giver.within(tolerance) && taker.within(tolerance)) && b.trade(giver, taker) {
				break
			}
		}
	}
	return b.turns > start
}

// trade gives a slot that is too large and takes smaller ones back, if that
// brings the worse of the two nearer to its goal by more than noise could.
func (b *balance) trade(giver, taker *holder) bool {
	const tries, leastGain = 8, 0.001
	gain := max(b.margin, leastGain)
	worst := func(net float64) float64 { return max(giver.deviation(-net), taker.deviation(net)) }
	levelling := (giver.load*taker.goal - taker.load*giver.goal) / (giver.goal + taker.goal)
	var candidates []*parcel
	for _, p := range giver.offers {
		if p.size >= gain*min(giver.goal, taker.goal) && taker.roomFor(p) <= taker.room && (p.home != giver || giver.kept > 1) {
			candidates = append(candidates, p)
		}
	}
	slices.SortStableFunc(candidates, largestFirst)
	for _, p := range slices.Backward(candidates[max(len(candidates)-tries, 0):]) {
		back, sum := taker.choose(giver, p.size-levelling, p.size-levelling/2)
		if worst(p.size-sum) <= worst(0)-gain {
			b.hand(giver, taker, p)
			b.hand(taker, giver, back...)
			return true
		}
	}
	return false
}

// hand passes parcels on. They become the taker's first offers, because sending
// them elsewhere instead costs nothing.
func (b *balance) hand(giver, taker *holder, parcels ...*parcel) {
	if len(parcels) == 0 || giver == taker {
		return
	}
	var offers []*parcel
	for _, p := range parcels {
		b.turns++
		switch p.home {
		case giver:
			giver.kept--
			p.turn = b.turns
		case taker:
			taker.kept++
		}
		p.holder = taker
		giver.load, giver.room, giver.count = giver.load-p.size, giver.room+giver.roomFor(p), giver.count-1
		taker.load, taker.room, taker.count = taker.load+p.size, taker.room-taker.roomFor(p), taker.count+1
		if p.size > 0 {
			offers = append(offers, p)
		}
	}
	if offers != nil {
		giver.offers = slices.DeleteFunc(giver.offers, func(p *parcel) bool { return p.holder != giver })
		taker.offers = slices.Insert(taker.offers, 0, offers...)
	}
}

// closeGaps sends a few empty slots along with the slots on both sides of them,
// which keeps ranges whole where keys are sparse.
func (b *balance) closeGaps() {
	const longest = 8
	last := 0 // the latest parcel that is not empty
	for i, p := range b.parcels {
		if p.size == 0 && p.bytes == 0 && !p.avoided {
			continue
		}
		left, gap := b.parcels[last], b.parcels[min(last+1, i):i]
		if left.home == p.home && left.holder == p.holder && len(gap) <= longest && int(p.slot-left.slot) == i-last &&
			(p.home.weight == 0 || p.home.kept > len(gap)) {
			for _, empty := range gap {
				b.hand(empty.holder, p.holder, empty)
			}
		}
		last = i
	}
}
