package rebalance

import (
	"cmp"
	"math"
	"slices"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// parcel is a slot while a plan by load is made. It may change hands several
// times; only its last holder counts.
type parcel struct {
	slot         cluster.Slot
	size, bytes  float64
	home, holder *holder
	avoided      bool
	turn         int // when it first left home
}

func largestFirst(p, q *parcel) int { return cmp.Compare(q.size, p.size) }

// holder is a master while a plan by load is made.
type holder struct {
	*share
	firstLoad, load, goal float64
	// What a master gives away frees no room, because that may happen last.
	room    float64
	cramped bool // it had to pass over a slot for want of room

	offers      []*parcel // what it can give, in the order in which it would
	count, kept int       // how many slots it has, and how many of them it had at first
}

func newHolder(share *share, load Load, avoid cluster.SlotSet) (*holder, []*parcel) {
	h := &holder{share: share, room: math.Inf(1), count: share.slots.Len(), kept: share.slots.Len()}
	if room, limited := load.Room[h.id]; limited {
		h.room = float64(max(room, 0))
	}
	var parcels []*parcel
	for slot := range share.slots.All() {
		p := &parcel{slot: slot, size: float64(max(load.Sizes[slot], 0)), bytes: float64(max(load.Bytes[slot], 0)), home: h, holder: h}
		p.avoided = h.weight > 0 && avoid.Has(slot)
		parcels, h.load = append(parcels, p), h.load+p.size
		if p.size > 0 && !p.avoided {
			h.offers = append(h.offers, p)
		}
	}
	h.firstLoad = h.load
	sortOffers(h.offers)
	return h, parcels
}

// sortOffers puts first the slots with much load for their bytes, then the large
// ones, and last those with little load for their bytes. Ordinary slots stay in
// their order, so that they leave as ranges.
func sortOffers(offers []*parcel) {
	if len(offers) == 0 {
		return
	}
	const unusual = 3
	size := func(p *parcel) float64 { return p.size }
	yield := func(p *parcel) float64 { return p.size / max(p.bytes, 1) }
	usualSize, usualYield := median(offers, size), median(offers, yield)
	rank := func(p *parcel) (class int, within float64) {
		switch {
		case yield(p) > usualYield*unusual:
			return 2, yield(p)
		case yield(p) < usualYield/unusual:
			return -1, yield(p)
		case p.size > usualSize*unusual:
			return 1, p.size
		}
		return 0, 0
	}
	slices.SortFunc(offers, func(p, q *parcel) int {
		pClass, pWithin := rank(p)
		qClass, qWithin := rank(q)
		return cmp.Or(cmp.Compare(qClass, pClass), cmp.Compare(qWithin, pWithin), cmp.Compare(p.slot, q.slot))
	})
}

func median(parcels []*parcel, of func(*parcel) float64) float64 {
	values := make([]float64, len(parcels))
	for i, p := range parcels {
		values[i] = of(p)
	}
	slices.Sort(values)
	return values[len(values)/2]
}

// excess and shortfall are the load by which a holder is outside a band around
// its goal. They are negative by as much as it could still take, or give.
func (h *holder) excess(band float64) float64    { return h.load - h.goal*(1+band) }
func (h *holder) shortfall(band float64) float64 { return h.goal*(1-band) - h.load }

func (h *holder) within(band float64) bool { return h.excess(band) <= 0 && h.shortfall(band) <= 0 }

// deviation is its distance from the goal, as a part of that, after a change.
func (h *holder) deviation(change float64) float64 { return math.Abs(h.load+change-h.goal) / h.goal }

// roomFor returns the room that a parcel would take up.
func (h *holder) roomFor(p *parcel) float64 {
	if p.home == h {
		return 0
	}
	return p.bytes
}

// choose returns offers that fit the taker and add up to want, or to as much of
// it as they can, but never to more than most.
func (h *holder) choose(taker *holder, want, most float64) (chosen []*parcel, sum float64) {
	// A master that gave its last slot could turn into a replica before it got another.
	room, spare := taker.room, h.kept-1
	fits := func(p *parcel) bool {
		if sum >= want || sum+p.size > most || p.home == h && spare <= 0 {
			return false
		}
		taker.cramped = taker.cramped || taker.roomFor(p) > room
		return taker.roomFor(p) <= room
	}
	take := func(p *parcel) {
		chosen, sum, room = append(chosen, p), sum+p.size, room-taker.roomFor(p)
		if p.home == h {
			spare--
		}
	}
	const overshoot = 1.02 // worth it, to end a range where it is
	var smallestTooLarge *parcel
	for _, p := range h.offers {
		switch {
		case !fits(p):
		case sum+p.size <= want*overshoot:
			take(p)
		case smallestTooLarge == nil || p.size < smallestTooLarge.size:
			smallestTooLarge = p
		}
	}
	if smallestTooLarge != nil && fits(smallestTooLarge) {
		take(smallestTooLarge)
	}
	return chosen, sum
}
