// Package arrival checks that the keys of moved slots are on their target, while
// clients go on writing and deleting.
package arrival

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	samplesPerManifest = 32
	// A key with less time to live may be expired by the time that it is sent.
	lastingTTL = 10 * time.Minute
)

// Manifest is what slots held before they moved. The zero value is an empty one.
type Manifest struct {
	windows []cluster.SlotSet // the slots of each call of Take
	counts  census.Counts
	samples map[cluster.Slot]sample
	// before has the counters of both ends from before the keys were counted.
	before map[cluster.NodeID]counters
	// volatile is how many keys may be dropped as expired without any counter rising.
	volatile int64
	byJob    bool
}

type sample struct {
	database int
	key      string
}

// Take lists what the source holds in the slots. An atomic job leaves out expired
// keys without counting them, so byJob allows for that.
func Take(ctx context.Context, source, target migrate.End, slots cluster.SlotSet, byJob bool) (*Manifest, error) {
	before, err := readCounters(ctx, map[cluster.NodeID]cluster.Conn{source.ID: source.Conn, target.ID: target.Conn})
	if err != nil {
		return nil, err
	}
	m, now := &Manifest{windows: []cluster.SlotSet{slots}, before: before, byJob: byJob, samples: map[cluster.Slot]sample{}}, before[source.ID].info
	databases := databasesIn(now)
	if m.counts, err = census.Count(ctx, source.Conn, databases, slots); err != nil {
		return nil, err
	}
	if byJob {
		m.volatile = census.VolatileKeys(now)
	}
	filled := slices.Sorted(maps.Keys(m.counts))
	var chosen []cluster.Slot
	for i := 0; i < len(filled); i += 1 + len(filled)/samplesPerManifest {
		chosen = append(chosen, filled[i])
	}
	for _, database := range databases {
		if err := m.sample(ctx, source.Conn.Database(database), database, chosen, m.volatile > 0); err != nil {
			return nil, err
		}
	}
	return m, nil
}

// databasesIn returns database 0 for a node that may not run INFO.
func databasesIn(info cluster.Info) []int {
	if len(info) == 0 {
		return []int{0}
	}
	return info.Databases()
}

// sample notes the name of one key in each slot.
func (m *Manifest) sample(ctx context.Context, conn cluster.Conn, database int, slots []cluster.Slot, onlyLasting bool) error {
	var listings, lives []cluster.Command
	for _, slot := range slots {
		listings = append(listings, cluster.Command{"CLUSTER", "GETKEYSINSLOT", strconv.Itoa(int(slot)), "1"})
	}
	replies := conn.Pipeline(ctx, listings...)
	var keys []string
	for _, reply := range replies {
		for _, key := range reply.Strings() {
			if keys = append(keys, key); onlyLasting {
				lives = append(lives, cluster.Command{"PTTL", key})
			}
		}
	}
	ttls := conn.Pipeline(ctx, lives...) // a failure leaves the key out
	for i, key := range keys {
		if !onlyLasting || ttls[i].Int() == -1 || ttls[i].Int() > lastingTTL.Milliseconds() {
			m.samples[cluster.KeySlot(key)] = sample{database, key}
		}
	}
	return replies.Err()
}

// IsEmpty reports whether the slots had no key.
func (m *Manifest) IsEmpty() bool { return len(m.counts) == 0 }

// Add takes in another manifest for the same target. Of two accounts of a slot or a
// node it keeps the earlier, since a move that is taken up again finds keys gone.
func (m *Manifest) Add(later *Manifest) {
	m.counts, m.samples, m.before = merged(m.counts, later.counts), merged(m.samples, later.samples), merged(m.before, later.before)
	m.windows = append(m.windows, later.windows...)
	m.volatile, m.byJob = m.volatile+later.volatile, m.byJob || later.byJob
}

func merged[Key comparable, Value int64 | sample | counters](earlier, later map[Key]Value) map[Key]Value {
	if earlier == nil {
		earlier = map[Key]Value{}
	}
	for key, value := range later {
		if _, has := earlier[key]; !has {
			earlier[key] = value
		}
	}
	return earlier
}
