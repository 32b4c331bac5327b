package rebalance

import (
	"cmp"
	"math"
	"slices"
)

// rounding absorbs the error of floating point in a share that is a whole number.
const rounding = 1e-7

func (s *share) floor() int { return int(s.exact + rounding) }
func (s *share) ceil() int  { return int(math.Ceil(s.exact - rounding)) }

// setGoals rounds each exact share down or up, whichever moves fewer slots.
func setGoals(shares []*share) {
	leftOver := setExactShares(shares)
	var roundable []*share
	for _, share := range shares {
		share.goal = share.floor()
		leftOver -= share.goal
		if share.ceil() > share.goal {
			roundable = append(roundable, share)
		}
	}
	// Round up first where the master has the extra slot already, since that moves nothing.
	spare := func(s *share) int { return min(max(s.slots.Len()-s.goal, 0), 1) }
	slices.SortStableFunc(roundable, func(a, b *share) int {
		return cmp.Or(cmp.Compare(spare(b), spare(a)), cmp.Compare(b.exact-float64(b.goal), a.exact-float64(a.goal)))
	})
	for _, share := range roundable[:leftOver] {
		share.goal++
	}
}

// setExactShares divides the slots by weight, with at least one for every
// weight above 0, and returns their number.
func setExactShares(shares []*share) (total int) {
	weights := 0.0
	for _, share := range shares {
		total += share.slots.Len()
		weights += share.weight
	}
	left := float64(total)
	for _, share := range slices.SortedStableFunc(slices.Values(shares), func(a, b *share) int { return cmp.Compare(a.weight, b.weight) }) {
		if share.weight > 0 {
			share.exact = min(max(left*share.weight/weights, 1), left)
			left, weights = left-share.exact, weights-share.weight
		}
	}
	return total
}

func balanced(shares []*share, threshold float64) bool {
	return !slices.ContainsFunc(shares, func(s *share) bool {
		owned := s.slots.Len()
		if owned >= s.floor() && owned <= s.ceil() {
			return false
		}
		return owned == 0 || math.Abs(float64(owned)-s.exact) > s.exact*threshold/100
	})
}

// setDrainGoals gives the slots of masters with weight 0, one at a time, to the master that
// has the fewest.
func setDrainGoals(shares []*share) {
	var targets []*share
	freed := 0
	for _, share := range shares {
		if share.weight == 0 {
			freed += share.slots.Len()
		} else {
			share.goal, targets = share.slots.Len(), append(targets, share)
		}
	}
	for range freed {
		slices.MinFunc(targets, func(a, b *share) int { return cmp.Compare(a.goal, b.goal) }).goal++
	}
}
