package rebalance

import (
	"cmp"
	"math"
	"math/big"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// setGoals rounds each exact share down or up, whichever moves fewer slots. Of equal choices,
// it takes the one in which a slot joins a neighbouring range, and then the first master.
func setGoals(shares []*share) {
	leftOver := setExactShares(shares)
	for _, share := range shares {
		share.goal, leftOver = share.floor, leftOver-share.floor
	}
	roundable := list.Filter(shares, func(s *share) bool { return s.ceil() > s.floor })
	// Round up first where the master has the extra slot already, since that moves nothing.
	spare := func(s *share) int { return list.OneIf(s.size() > s.floor) }
	besideSource := neighbours(shares, func(s *share) bool { return s.size() > s.ceil() })
	besideTarget := neighbours(shares, func(s *share) bool { return s.size() < s.floor })
	// A master beside a source should take the slot, and one beside a target should give it.
	suited := func(s *share) int {
		if spare(s) == 1 {
			return list.OneIf(!besideTarget[s])
		}
		return list.OneIf(besideSource[s])
	}
	slices.SortStableFunc(roundable, func(a, b *share) int {
		return cmp.Or(spare(b)-spare(a), b.fraction.Cmp(a.fraction), suited(b)-suited(a))
	})
	for _, share := range roundable[:leftOver] {
		share.goal++
	}
}

func (s *share) size() int { return s.slots.Len() }
func (s *share) ceil() int { return s.floor + s.fraction.Sign() }

// setExactShares divides the slots by weight, with at least one for every weight above 0,
// and returns their number. It uses fractions, so that equal weights get equal shares.
func setExactShares(shares []*share) (total int) {
	weights, one := new(big.Rat), big.NewRat(1, 1)
	for _, share := range shares {
		total += share.size()
		weights.Add(weights, share.exactWeight)
	}
	left := big.NewRat(int64(total), 1)
	for _, share := range slices.SortedStableFunc(slices.Values(shares), func(a, b *share) int { return a.exactWeight.Cmp(b.exactWeight) }) {
		exact := new(big.Rat)
		if share.exactWeight.Sign() > 0 {
			if exact.Mul(left, share.exactWeight).Quo(exact, weights); exact.Cmp(one) < 0 && left.Sign() > 0 {
				exact.Set(one)
			}
			left.Sub(left, exact)
			weights.Sub(weights, share.exactWeight)
		}
		share.floor = int(new(big.Int).Quo(exact.Num(), exact.Denom()).Int64())
		share.fraction = exact.Sub(exact, big.NewRat(int64(share.floor), 1))
	}
	return total
}

// asDecimal returns a finite weight as it was written, so that 0.1 and 0.3 are as 1 and 3.
func asDecimal(weight float64) *big.Rat {
	exact, _ := new(big.Rat).SetString(strconv.FormatFloat(weight, 'g', -1, 64))
	return exact
}

// neighbours returns the masters that own a slot next to a range of a chosen master.
func neighbours(shares []*share, chosen func(*share) bool) map[*share]bool {
	ends := map[cluster.Slot]bool{}
	for _, r := range list.FlatMap(list.Filter(shares, chosen), func(s *share) []cluster.SlotRange { return s.slots.Ranges() }) {
		ends[r.First], ends[r.Last] = true, true
	}
	beside := map[*share]bool{}
	for _, share := range shares {
		beside[share] = slices.ContainsFunc(share.slots.Ranges(), func(r cluster.SlotRange) bool { return ends[r.First-1] || ends[r.Last+1] })
	}
	return beside
}

func balanced(shares []*share, threshold float64) bool {
	return !slices.ContainsFunc(shares, func(s *share) bool {
		owned := s.size()
		if owned >= s.floor && owned <= s.ceil() {
			return false
		}
		fraction, _ := s.fraction.Float64()
		exact := float64(s.floor) + fraction
		return owned == 0 || math.Abs(float64(owned)-exact) > exact*threshold/100
	})
}

// setDrainGoals gives each slot of a master with weight 0 to the one with the fewest. Ties go as in [setGoals].
func setDrainGoals(shares []*share) {
	isDrained := func(s *share) bool { return s.weight == 0 }
	targets, besideSource := list.Filter(shares, func(s *share) bool { return s.weight > 0 }), neighbours(shares, isDrained)
	for _, target := range targets {
		target.goal = target.size()
	}
	slices.SortStableFunc(targets, func(a, b *share) int { return list.OneIf(besideSource[b]) - list.OneIf(besideSource[a]) })
	for range list.Sum(list.Filter(shares, isDrained), (*share).size) {
		slices.MinFunc(targets, func(a, b *share) int { return cmp.Compare(a.goal, b.goal) }).goal++
	}
}

// quota is how many slots a master still has to give or to get.
type quota struct {
	id        cluster.NodeID
	remaining int
	movable   cluster.SlotSet
}

// moveList collects moves, up to a number of slots.
type moveList struct {
	moves  []reshard.Move
	budget int
}

// transfer chooses the slots that take each master to its goal.
func transfer(shares []*share, options Options) []reshard.Move {
	var sources, targets []*quota
	targetOf := map[cluster.Slot]*quota{} // by the first and last slots of their ranges
	for _, share := range shares {
		switch surplus := share.size() - share.goal; {
		case share.weight == 0:
			sources = append(sources, &quota{share.id, surplus, share.slots})
		case surplus > 0:
			movable := share.slots.Minus(options.Avoid)
			light, heavy := movable.Minus(options.Heavy), movable.Intersect(options.Heavy)
			movable = light.Union(heavy.Lowest(max(surplus-light.Len(), 0)))
			sources = append(sources, &quota{share.id, min(surplus, movable.Len()), movable})
		case surplus < 0:
			target := &quota{id: share.id, remaining: -surplus}
			targets = append(targets, target)
			for _, r := range share.slots.Ranges() {
				targetOf[r.First], targetOf[r.Last] = target, target
			}
		}
	}
	mostRemainingFirst := func(a, b *quota) int { return cmp.Compare(b.remaining, a.remaining) }
	slices.SortStableFunc(sources, mostRemainingFirst)
	slices.SortStableFunc(targets, mostRemainingFirst)

	l := moveList{budget: cmp.Or(options.MaxSlots, cluster.SlotCount)}
	for _, source := range sources {
		l.growNeighbours(source, targetOf)
	}
	for len(sources) > 0 && len(targets) > 0 && l.budget > 0 {
		source, target := sources[0], targets[0]
		l.add(source, target, pickSlots(source.movable, l.limit(source, target)))
		if source.remaining == 0 {
			sources = sources[1:]
		}
		if target.remaining == 0 {
			targets = targets[1:]
		}
	}
	return l.moves
}

// growNeighbours gives the ends of a source's ranges to the targets beside them, which creates no new range.
func (l *moveList) growNeighbours(source *quota, targetOf map[cluster.Slot]*quota) {
	for _, r := range source.movable.Ranges() {
		left := cluster.SlotsIn(r)
		if target := targetOf[r.First-1]; target != nil {
			lowest := left.Lowest(l.limit(source, target))
			l.add(source, target, lowest)
			left = left.Minus(lowest)
		}
		if target := targetOf[r.Last+1]; target != nil {
			l.add(source, target, left.Minus(left.Lowest(left.Len()-l.limit(source, target))))
		}
	}
}

// pickSlots takes whole ranges, smallest first, and cuts at most one.
func pickSlots(slots cluster.SlotSet, count int) cluster.SlotSet {
	ranges := slots.Ranges()
	if i := slices.IndexFunc(ranges, func(r cluster.SlotRange) bool { return r.Len() == count }); i >= 0 {
		return cluster.SlotsIn(ranges[i])
	}
	slices.SortStableFunc(ranges, func(a, b cluster.SlotRange) int { return cmp.Compare(a.Len(), b.Len()) })
	var taken []cluster.SlotRange
	for _, r := range ranges {
		if count == 0 {
			break
		}
		r.Last = r.First + cluster.Slot(min(r.Len(), count)-1)
		taken, count = append(taken, r), count-r.Len()
	}
	return cluster.SlotsIn(taken...)
}

func (l *moveList) limit(source, target *quota) int {
	return min(source.remaining, target.remaining, l.budget)
}

func (l *moveList) add(source, target *quota, slots cluster.SlotSet) {
	if slots.IsZero() {
		return
	}
	count := slots.Len()
	source.remaining, target.remaining, l.budget = source.remaining-count, target.remaining-count, l.budget-count
	source.movable = source.movable.Minus(slots)

	if i := slices.IndexFunc(l.moves, func(m reshard.Move) bool { return m.From == source.id && m.To == target.id }); i >= 0 {
		l.moves[i].Slots = l.moves[i].Slots.Union(slots)
		return
	}
	l.moves = append(l.moves, reshard.Move{From: source.id, To: target.id, Slots: slots})
}
