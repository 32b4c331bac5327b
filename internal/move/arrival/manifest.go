// Package arrival checks that the keys of moved slots are on their target, while
// clients go on writing and deleting.
package arrival

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	samplesPerManifest = 32
	// The nodes' clocks may differ by this much.
	clockMargin = 5 * time.Second
)

// Manifest is what a window of slots held before it moved.
type Manifest struct {
	Counts  slotstats.Counts
	slots   cluster.SlotSet
	samples map[cluster.Slot]sample
	// before has the counters of each node that has held the keys, read before the keys were counted.
	before map[cluster.NodeID]counters
	// first keeps the counters from the window's start, since Verify replaces those in before.
	first map[cluster.NodeID]counters
	// volatile is how many of the source's keys could expire.
	volatile int64
	// byJob marks an atomic job, which leaves out expired keys without counting them.
	byJob bool
}

type sample struct {
	database int
	key      string
	// until is the earliest time at which the key may expire. It is zero if the key has no TTL.
	until time.Time
}

// Take lists what the source holds in the slots.
func Take(ctx context.Context, source, target endpoint.Endpoint, slots cluster.SlotSet, byJob bool) (*Manifest, error) {
	m := &Manifest{slots: slots, byJob: byJob, samples: map[cluster.Slot]sample{}, before: map[cluster.NodeID]counters{}}
	readings := cluster.AskAll([]cluster.Conn{source.Conn, target.Conn}, func(conn cluster.Conn) counters { return read(ctx, conn) })
	err := cmp.Or(readings[0].err, readings[1].err)
	if err != nil {
		return nil, err
	}
	m.before[source.ID], m.before[target.ID] = readings[0], readings[1]
	if m.Counts, err = slotstats.Count(ctx, source.Conn, readings[0].databases, slots); err != nil {
		return nil, err
	}
	m.first, m.volatile = m.before, readings[0].volatile
	filled := slices.Sorted(maps.Keys(m.Counts))
	var chosen []cluster.Slot
	for i := 0; i < len(filled); i += 1 + len(filled)/samplesPerManifest {
		chosen = append(chosen, filled[i])
	}
	for _, database := range readings[0].databases {
		if err := m.sample(ctx, source.Conn.Database(database), database, chosen); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// sample notes the name of one key in each slot.
func (m *Manifest) sample(ctx context.Context, conn cluster.Conn, database int, slots []cluster.Slot) error {
	keys, err := slotstats.List(ctx, conn, slots, func(cluster.Slot) int { return 1 })
	var ttls cluster.Replies
	asked := time.Now()
	if m.volatile > 0 {
		ttls = pipeline.AskingIfMoved(ctx, conn, "PTTL", keys...)
	}
	for i, key := range keys {
		s := sample{database: database, key: key}
		if ttls != nil && ttls[i].Int() != -1 { // after a failure, the key counts as expired
			const year = 365 * 24 * time.Hour
			s.until = asked.Add(time.Duration(min(ttls[i].Int(), year.Milliseconds()))*time.Millisecond - clockMargin)
		}
		m.samples[cluster.KeySlot(key)] = s
	}
	return err
}

// Rejected returns how many commands of an atomic job the target has failed to run
// since the manifest was taken.
func (m *Manifest) Rejected(ctx context.Context, target endpoint.Endpoint) (int64, error) {
	now := read(ctx, target.Conn)
	return m.rejectedBy(target.ID, now), now.err
}

func (m *Manifest) rejectedBy(id cluster.NodeID, now counters) int64 {
	if before := m.before[id]; m.byJob && before.runID == now.runID {
		return max(now.rejected-before.rejected, 0)
	}
	return 0
}
