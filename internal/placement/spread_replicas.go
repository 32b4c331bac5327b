package placement

import (
	"slices"

	"github.com/rcm-cli/rcm/internal/support/list"
)

// regroup moves replicas until shards are even and meet goals 1 and 2. It
// reports false if that takes a spare replica and there is none.
func (s *spreader) regroup() bool {
	if s.isWellSpread() {
		return true
	}
	destination := s.destinations()
	for {
		var ready, last, blocked []int
		leaving := map[int]bool{}
		for n, shard := range s.shardOf {
			leaving[shard] = leaving[shard] || destination[n] != shard
		}
		for n, shard := range s.shardOf {
			switch {
			case destination[n] == shard:
			case !s.hasSpare(shard):
				blocked = append(blocked, n)
			case leaving[destination[n]]:
				ready = append(ready, n)
			default:
				// This move unblocks no other move, and may use up the last spare replica.
				last = append(last, n)
			}
		}
		switch {
		case len(ready) > 0:
			s.resync(ready[0], destination[ready[0]])
		case len(blocked) > 0:
			if !s.unblock(blocked, destination) {
				return false
			}
		case len(last) > 0:
			s.resync(last[0], destination[last[0]])
		default:
			return true
		}
	}
}

// isWellSpread reports whether shards are even and share no zone, and so no host.
func (s *spreader) isWellSpread() bool {
	sizes := list.Map(s.layout, func(shard []int) int { return len(shard) })
	sharesZone := func(shard []int) bool { return s.colocation(shard)[pairsInZone] > 0 }
	return len(sizes) == 0 || slices.Max(sizes)-slices.Min(sizes) <= 1 && !slices.ContainsFunc(s.layout, sharesZone)
}

// destinations returns each node's shard in an optimal layout that takes the fewest resyncs.
// Masters keep their shards, since an optimal layout exists for any choice of masters.
func (s *spreader) destinations() []int {
	supply := make([]int, len(s.hosts))
	groups := make([]group, len(s.layout))
	for i, shard := range s.layout {
		movable := s.synced(i)
		present, _ := s.count(movable)
		for _, n := range movable {
			supply[s.hostOf[n]]++
		}
		groups[i] = group{
			shards:       1,
			fixed:        list.Filter(shard, func(n int) bool { return !slices.Contains(movable, n) }),
			needsReplica: len(movable) > 0,
			price:        func(host, taken int) int { return oneIf(taken >= present[host]) },
		}
	}
	wanted := s.allocateReplicas(supply, groups)

	leavers := make([][]int, len(s.hosts))
	for i := range s.layout {
		for _, n := range s.synced(i) {
			if at := slices.Index(wanted[i], s.hostOf[n]); at >= 0 {
				wanted[i] = slices.Delete(wanted[i], at, at+1)
			} else {
				leavers[s.hostOf[n]] = append(leavers[s.hostOf[n]], n)
			}
		}
	}
	destination := slices.Clone(s.shardOf)
	for i, hosts := range wanted {
		for _, h := range hosts {
			destination[leavers[h][0]], leavers[h] = i, leavers[h][1:]
		}
	}
	return destination
}

// unblock breaks a cycle of shards, in which each waits for the only synced replica of another. It
// moves a spare replica into the cycle. If that costs nothing, the spare swaps destinations with a
// node of the cycle, and stays. Otherwise it moves out again later.
func (s *spreader) unblock(blocked, destination []int) bool {
	var moving, staying []int
	final := make([][]int, len(s.layout))
	for n, shard := range s.shardOf {
		final[destination[n]] = append(final[destination[n]], n)
		switch {
		case n == s.master(shard) || s.nodes[n].Unsynced || !s.hasSpare(shard):
		case destination[n] != shard:
			moving = append(moving, n)
		default:
			staying = append(staying, n)
		}
	}
	spares := slices.Concat(moving, staying)
	if len(spares) == 0 {
		return false
	}
	for _, spare := range spares {
		for _, n := range blocked {
			if s.swapPrice(spare, final[destination[spare]], n, final[destination[n]]) == (cost{}) {
				destination[spare], destination[n] = destination[n], destination[spare]
				s.resync(spare, destination[spare])
				return true
			}
		}
	}
	s.resync(spares[0], s.shardOf[blocked[0]])
	return true
}
