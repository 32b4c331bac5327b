package follow

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/server/backlog"
	"github.com/rcm-cli/rcm/internal/transfer"
)

const (
	maxStreamsBytes = maxBacklogBytes / 2
	// The wait between two copies of all streams is this many times as long as such a copy.
	streamSpacing = 20
)

// streams are the keys that were streams when last copied. No feed reports a change to their
// consumer groups, so all are copied again after any command that could make one.
type streams struct {
	held atomic.Bool // while it is set, they are never due

	mu         sync.Mutex
	costs      map[string]time.Duration
	bytes      int
	incomplete bool // there are too many to remember

	cost      time.Duration // of copying them all
	lastCost  time.Duration // the same, when they were last taken
	lastTaken time.Time
}

func (s *streams) add(key string, cost time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	before, known := s.costs[key]
	if !known {
		if s.incomplete = s.bytes > maxStreamsBytes; s.incomplete {
			return
		}
		s.bytes += len(key) + backlog.KeyOverhead
	}
	s.costs[strings.Clone(key)], s.cost = cost, s.cost+cost-before
}

// due reports whether it is time to copy all streams again. The wait grows with their cost.
func (s *streams) due() bool {
	const ofFullScan = 10 * time.Minute
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held.Load() {
		return false
	}
	if s.incomplete {
		return time.Since(s.lastTaken) > ofFullScan
	}
	return time.Since(s.lastTaken) > streamSpacing*s.cost
}

// take returns the streams and forgets them. Those that still exist come back as they are copied.
func (s *streams) take() (costs map[string]time.Duration, complete bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	costs, complete = s.costs, !s.incomplete
	s.lastCost, s.lastTaken = s.cost, time.Now()
	s.costs, s.bytes, s.cost, s.incomplete = map[string]time.Duration{}, 0, 0, false
	return costs, complete
}

// expectedCost is what the streams add to a pause: nothing, unless their groups are in use.
func (s *streams) expectedCost() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if cost := max(s.cost, s.lastCost); time.Since(s.lastTaken) < 10*time.Second+2*streamSpacing*cost {
		return cost
	}
	return 0
}

// scan returns the scan that yields every stream, or nil if there is none.
func (s *streams) scan(all transfer.Scan) transfer.Scan {
	s.mu.Lock()
	defer s.mu.Unlock()
	keys := slices.Collect(maps.Keys(s.costs))
	switch {
	case s.incomplete:
		return all
	case len(keys) == 0:
		return nil
	}
	return func(ctx context.Context, take transfer.Take) error { return take(ctx, keys) }
}

// refreshStreams puts every stream in the backlog.
func (r *round) refreshStreams() {
	r.backlog.AddTaken() // one that is being copied for the first time is not remembered yet
	keys, complete := r.streams.take()
	if !complete {
		r.rescan(copyAll, "consumer groups have changed, and there are too many streams to remember")
		return
	}
	for key := range keys {
		r.add([]byte(key))
	}
}
