package arrival

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// LossError says that a target does not hold what it was sent.
type LossError struct {
	Target *cluster.Node
	Slots  cluster.SlotSet
	// Missing is the number of keys that it lacks, and Rejected the number of commands
	// that it could not run.
	Missing, Rejected int64
}

func (e *LossError) Error() string {
	var signs []string
	if e.Missing > 0 {
		signs = append(signs, fmt.Sprintf("lacks %s that the source had, more than clients' deletes and expiry account for", phrase.Count(e.Missing, "key")))
	}
	if e.Rejected > 0 {
		signs = append(signs, fmt.Sprintf("rejected %s of the migration, as its log shows", phrase.Count(e.Rejected, "command")))
	}
	return fmt.Sprintf("data is lost in %s (%s): %s %s", phrase.Count(e.Slots.Len(), "slot"), e.Slots, e.Target, strings.Join(signs, ", and "))
}

// Rejected returns how many commands of atomic migrations the target has failed
// to run since the manifest was taken.
func (m *Manifest) Rejected(ctx context.Context, target migrate.End) (int64, error) {
	info, err := target.Conn.Info(ctx, "server", "stats")
	if cluster.Unavailable(err) {
		return 0, nil
	}
	return m.rejectedBy(target.ID, info), err
}

func (m *Manifest) rejectedBy(id cluster.NodeID, now cluster.Info) int64 {
	if before := m.before[id].info; m.byJob && before["run_id"] == now["run_id"] {
		return max(now.Int(census.RejectedCommands)-before.Int(census.RejectedCommands), 0)
	}
	return 0
}

// Verify counts the keys that the target holds in slots that it has taken, and
// returns a [*LossError] too if some are lost.
func (m *Manifest) Verify(ctx context.Context, target migrate.End, slots cluster.SlotSet) (census.Counts, error) {
	info, err := target.Conn.Info(ctx, "server", "stats", "keyspace")
	if err != nil && !cluster.Unavailable(err) {
		return nil, err
	}
	found, err := census.Count(ctx, target.Conn, databasesIn(info), slots)
	if err != nil {
		return nil, err
	}
	present, err := m.lookForSamples(ctx, target.Conn, slots)
	if err != nil {
		return nil, err
	}
	loss := &LossError{Target: target.Node, Rejected: m.rejectedBy(target.ID, info)}
	if whole := m.shortfall(slots, found, present); !whole.slots().IsZero() {
		removals, known := m.removals(ctx, target.ID)
		parts := []cluster.SlotSet{slots}
		if !known { // a restart loses the windows before it, and spares those after it
			parts = m.windows
		}
		for _, part := range parts {
			if s := m.shortfall(part.Intersect(slots).Minus(loss.Slots), found, present); s.isLoss(removals, m.volatile, known) {
				loss.Slots, loss.Missing = loss.Slots.Union(s.slots()), loss.Missing+max(s.missing, int64(len(s.unsampled)))
			}
		}
	}
	if loss.Missing+loss.Rejected == 0 {
		return found, nil
	}
	if loss.Missing == 0 {
		loss.Slots = slots
	}
	return found, loss
}

// lookForSamples says, for each slot whose sampled key could be looked for, whether it is there.
func (m *Manifest) lookForSamples(ctx context.Context, target cluster.Conn, slots cluster.SlotSet) (map[cluster.Slot]bool, error) {
	samples, present := map[int][]string{}, map[cluster.Slot]bool{}
	for slot, sample := range m.samples {
		if slots.Has(slot) {
			samples[sample.database] = append(samples[sample.database], sample.key)
		}
	}
	for database, keys := range samples {
		for i, reply := range migrate.ForEachKey(ctx, target.Database(database), "EXISTS", keys...) {
			switch {
			case reply.Err == nil:
				present[cluster.KeySlot(keys[i])] = reply.Int() > 0
			case !cluster.Refused(reply.Err): // if it is denied, or the cluster is down, the counts remain
				return nil, reply.Err
			}
		}
	}
	return present, nil
}

// shortfall is what a target lacks of a manifest.
type shortfall struct {
	short     []cluster.Slot // that have fewer keys
	unsampled []cluster.Slot // that lack their sampled key
	expected  int64
	missing   int64
	samples   int
}

func (m *Manifest) shortfall(slots cluster.SlotSet, found census.Counts, present map[cluster.Slot]bool) (s shortfall) {
	for slot := range slots.All() {
		s.expected += m.counts[slot]
		if missing := m.counts[slot] - found[slot]; missing > 0 {
			s.short, s.missing = append(s.short, slot), s.missing+missing
		}
		if isThere, sought := present[slot]; sought {
			if s.samples++; !isThere {
				s.unsampled = append(s.unsampled, slot)
			}
		}
	}
	return s
}

func (s shortfall) slots() cluster.SlotSet {
	return cluster.SlotsOf(slices.Concat(s.short, s.unsampled)...)
}

// isLoss reports whether the shortfall is more than removals explain. One command
// can empty a whole slot, and never touches two, so it is slots that are counted.
// Where the removals are not known, only the loss of most keys is taken for one.
func (s shortfall) isLoss(removals, volatile int64, known bool) bool {
	const fewKeys = 20
	if !known {
		return s.expected >= fewKeys && 2*s.missing > s.expected && 2*len(s.unsampled) >= s.samples
	}
	return int64(len(s.short)) > removals+volatile || int64(len(s.unsampled)) > removals
}
