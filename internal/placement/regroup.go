package placement

import "slices"

// regroup moves replicas until shards are even and meet goals 1 and 2. It
// reports false if that takes a spare replica and there is none.
func (s *spreader) regroup() bool {
	if s.flawless() {
		return true
	}
	goal := s.destinations()
	for {
		var ready, last, blocked []int
		leaving := map[int]bool{}
		for n, shard := range s.shardOf {
			leaving[shard] = leaving[shard] || goal[n] != shard
		}
		for n, shard := range s.shardOf {
			switch {
			case goal[n] == shard:
			case !s.hasSpare(shard):
				blocked = append(blocked, n)
			case leaving[goal[n]]:
				ready = append(ready, n)
			default:
				// This move frees no other, and may use up the last spare.
				last = append(last, n)
			}
		}
		switch {
		case len(ready) > 0:
			s.resync(ready[0], goal[ready[0]])
		case len(blocked) > 0:
			if !s.unblock(blocked, goal) {
				return false
			}
		case len(last) > 0:
			s.resync(last[0], goal[last[0]])
		default:
			return true
		}
	}
}

// flawless reports whether shards are even and share no zone, and so no host.
func (s *spreader) flawless() bool {
	smallest, largest := len(s.nodes), 0
	for _, shard := range s.layout {
		if s.crowding(shard)[2] > 0 {
			return false
		}
		smallest, largest = min(smallest, len(shard)), max(largest, len(shard))
	}
	return largest-smallest <= 1
}

// destinations gives each node its shard in the best layout that the fewest
// resyncs reach. Masters stay: wherever they are, such a layout exists.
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
			fixed:        slices.DeleteFunc(slices.Clone(shard), func(n int) bool { return slices.Contains(movable, n) }),
			needsReplica: len(movable) > 0,
			price:        func(host, taken int) int { return oneIf(taken >= present[host]) },
		}
	}
	wanted := s.share(supply, groups)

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
	goal := slices.Clone(s.shardOf)
	for i, hosts := range wanted {
		for _, h := range hosts {
			goal[leavers[h][0]], leavers[h] = i, leavers[h][1:]
		}
	}
	return goal
}

// unblock opens a ring of shards, each waiting for the only synced replica of
// the one before, by sending a spare into it. If it can, the spare stays there
// and a node of the ring takes over its goal. Otherwise it is only on loan.
func (s *spreader) unblock(blocked, goal []int) bool {
	var moving, settled []int
	final := make([][]int, len(s.layout))
	for n, shard := range s.shardOf {
		final[goal[n]] = append(final[goal[n]], n)
		switch {
		case n == s.master(shard) || s.nodes[n].Unsynced || !s.hasSpare(shard):
		case goal[n] != shard:
			moving = append(moving, n)
		default:
			settled = append(settled, n)
		}
	}
	spares := slices.Concat(moving, settled)
	if len(spares) == 0 {
		return false
	}
	for _, spare := range spares {
		for _, n := range blocked {
			if s.swapPrice(spare, final[goal[spare]], n, final[goal[n]]) == (cost{}) {
				goal[spare], goal[n] = goal[n], goal[spare]
				s.resync(spare, goal[spare])
				return true
			}
		}
	}
	s.resync(spares[0], s.shardOf[blocked[0]])
	return true
}
