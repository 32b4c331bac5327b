// Package arrival checks that the keys of moved slots are on their target, while clients write and delete.
package arrival

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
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
	// Excused counts the commands with which rcm has deleted the keys on the source. They explain no loss.
	Excused int64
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
	readings := cluster.AskAll([]cluster.Conn{source.Conn, target.Conn}, func(conn cluster.Conn) counters { return read(ctx, conn) })
	err := cmp.Or(readings[0].err, readings[1].err)
	if err != nil {
		return nil, err
	}
	before := map[cluster.NodeID]counters{source.ID: readings[0], target.ID: readings[1]}
	m := &Manifest{slots: slots, samples: map[cluster.Slot]sample{}, before: before, first: before, volatile: readings[0].volatile, byJob: byJob}
	if m.Counts, err = slotstats.Count(ctx, source.Conn, readings[0].databases, slots); err != nil {
		return nil, err
	}
	filled := slices.Sorted(maps.Keys(m.Counts))
	var chosen []cluster.Slot
	for i := 0; i < len(filled); i += 1 + len(filled)/samplesPerManifest {
		chosen = append(chosen, filled[i])
	}
	return m, list.Try(readings[0].databases, func(database int) error { return m.sample(ctx, source.Conn.Database(database), database, chosen) })
}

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

// Drop leaves slots to a later manifest.
func (m *Manifest) Drop(slots cluster.SlotSet) {
	if !m.slots.Intersect(slots).IsZero() { // or else another worker may be using it
		m.slots = m.slots.Minus(slots)
	}
}

// Omit takes one key of a slot off the list.
func (m *Manifest) Omit(slot cluster.Slot) {
	m.Counts[slot]--
	delete(m.samples, slot)
}

// Rejected counts the commands of an atomic job that the target has failed to run since [Take].
func (m *Manifest) Rejected(ctx context.Context, target endpoint.Endpoint) (int64, error) {
	info, err := target.Conn.Info(ctx, "server", "stats")
	if cluster.Unavailable(err) {
		return 0, nil
	}
	return m.rejectedBy(target.ID, counters{runID: info["run_id"], rejected: info.Int(slotstats.RejectedCommands)}), err
}

func (m *Manifest) rejectedBy(id cluster.NodeID, now counters) int64 {
	if before := m.before[id]; m.byJob && before.runID == now.runID {
		return max(now.rejected-before.rejected, 0)
	}
	return 0
}

// lossError says that a target lacks keys that it was sent, or could not run commands of a job.
// Without counted, what clients have deleted is not known.
func lossError(target endpoint.Endpoint, slots cluster.SlotSet, missing, rejected int64, counted bool) error {
	verdict, why := "is", "more than clients' deletes and expiry account for"
	if !counted {
		verdict, why = "may be", "and after a restart, a failover or CONFIG RESETSTAT nothing shows that clients deleted them"
	}
	var signs []string
	if missing > 0 {
		signs = append(signs, fmt.Sprintf("lacks %s that the source had, %s", phrase.Count(missing, "key"), why))
	}
	if rejected > 0 {
		signs = append(signs, fmt.Sprintf("rejected %s of the migration, as its log shows", phrase.Count(rejected, "command")))
	}
	return fmt.Errorf("data %s lost in %s: %s %s", verdict, NameSlots(slots), target, strings.Join(signs, ", and "))
}

// NameSlots gives every slot, or else their span.
func NameSlots(slots cluster.SlotSet) string {
	const shown = 20
	ranges := slots.Ranges()
	if len(ranges) > shown {
		return fmt.Sprintf("%s between %d and %d", phrase.Count(slots.Len(), "slot"), ranges[0].First, ranges[len(ranges)-1].Last)
	}
	return fmt.Sprintf("%s (%s)", phrase.Count(slots.Len(), "slot"), slots)
}

// Findings is what a target was seen to hold.
type Findings struct {
	Counts slotstats.Counts
	Lost   cluster.SlotSet
	// Doubt, if set, warns that most keys of a window are gone, although clients' commands could explain that.
	Doubt string
}

// Verify counts the target's keys in slots that it has taken. If keys that the manifests
// list are lost, it returns its findings together with an error. A manifest whose slots all
// pass is updated to what was found, so that later checks do not depend on the source.
func Verify(ctx context.Context, target endpoint.Endpoint, slots cluster.SlotSet, manifests ...*Manifest) (Findings, error) {
	first := read(ctx, target.Conn)
	if first.err != nil {
		return Findings{}, first.err
	}
	found, err := slotstats.Count(ctx, target.Conn, first.databases, slots)
	if err != nil {
		return Findings{}, err
	}
	present, err := lookForSamples(ctx, target.Conn, slots, manifests)
	if err != nil {
		return Findings{}, err
	}
	findings, counted := Findings{Counts: found}, true
	var missing, mostRejected int64
	check := &removalCheck{target: target.ID, now: map[cluster.NodeID]counters{}, reads: map[string]bool{}}
	var doubtful cluster.SlotSet
	for _, m := range manifests {
		checked := m.slots.Intersect(slots).Minus(findings.Lost) // a retried window is in two manifests
		s, rejected := m.shortfall(checked, found, present), m.rejectedBy(target.ID, first)
		if !s.slots().IsZero() {
			removals, known := check.since(ctx, m.before)
			neverRemoved := func() bool {
				return !s.canExpire && check.never(ctx, target.Conn, m.first) && check.never(ctx, target.Conn, m.before)
			}
			switch {
			case known && s.exceeds(max(removals-m.Excused, 0)), !known && (s.isMost() || neverRemoved()):
				findings.Lost, missing, counted = findings.Lost.Union(s.slots()), missing+max(s.missing, int64(len(s.lostSamples))), known
			case s.isMost():
				doubtful = doubtful.Union(s.slots())
			}
		}
		switch lacksKeys := !findings.Lost.Intersect(checked).IsZero(); {
		case rejected > 0 && !checked.IsZero():
			if mostRejected = max(mostRejected, rejected); !lacksKeys {
				findings.Lost = findings.Lost.Union(checked)
			}
		case !lacksKeys && checked.Equal(m.slots):
			m.before, m.byJob, m.Excused, m.Counts = map[cluster.NodeID]counters{target.ID: first}, false, 0, slotstats.Within(found, m.slots)
			maps.DeleteFunc(m.samples, func(_ cluster.Slot, s sample) bool { return !present[s] })
		}
	}
	if !doubtful.IsZero() {
		findings.Doubt = fmt.Sprintf("%s has less than half of the keys that the source had in %s; clients may have deleted them, so make sure that they did",
			target, NameSlots(doubtful))
	}
	if findings.Lost.IsZero() {
		return findings, nil
	}
	return findings, lossError(target, findings.Lost, missing, mostRejected, counted)
}

// lookForSamples says of each sampled key that must still be there whether it is.
func lookForSamples(ctx context.Context, target cluster.Conn, slots cluster.SlotSet, manifests []*Manifest) (map[sample]bool, error) {
	byDatabase, present := map[int][]sample{}, map[sample]bool{}
	for _, m := range manifests {
		for slot, s := range m.samples {
			if slots.Has(slot) {
				byDatabase[s.database] = append(byDatabase[s.database], s)
			}
		}
	}
	const perPipeline = 1024
	for database, samples := range byDatabase {
		for chunk := range slices.Chunk(samples, perPipeline) {
			keys := list.Map(chunk, func(s sample) string { return s.key })
			for i, reply := range pipeline.AskingIfMoved(ctx, target.Database(database), "EXISTS", keys...) {
				switch s := chunk[i]; {
				case reply.Err != nil && !cluster.Refused(reply.Err):
					return nil, reply.Err
				// If EXISTS is denied, or the cluster is down, only the counts are compared.
				case reply.Err == nil && (s.until.IsZero() || time.Now().Before(s.until)):
					present[s] = reply.Int() > 0
				}
			}
		}
	}
	return present, nil
}

type shortfall struct {
	short       []cluster.Slot // that have fewer keys
	lostSamples []cluster.Slot // that lack their sampled key
	expected    int64
	missing     int64
	samples     int
	// canExpire says that the keys may have TTLs, and uncounted how many may have expired without a counter rising.
	canExpire bool
	uncounted int64
}

func (m *Manifest) shortfall(slots cluster.SlotSet, found slotstats.Counts, present map[sample]bool) shortfall {
	s := shortfall{canExpire: m.volatile > 0}
	if m.byJob {
		s.uncounted = m.volatile
	}
	for slot := range slots.All() {
		s.expected += m.Counts[slot]
		if missing := m.Counts[slot] - found[slot]; missing > 0 {
			s.short, s.missing = append(s.short, slot), s.missing+missing
		}
		sample, taken := m.samples[slot]
		if isThere, sought := present[sample]; taken && sought {
			if s.samples++; !isThere {
				s.lostSamples = append(s.lostSamples, slot)
			}
		}
	}
	return s
}

func (s shortfall) slots() cluster.SlotSet {
	return cluster.SlotsOf(slices.Concat(s.short, s.lostSamples)...)
}

// exceeds reports whether the shortfall is too large for that many removals to explain.
// It counts slots, not keys: one command can empty a whole slot, but never touches two.
func (s shortfall) exceeds(removals int64) bool {
	return int64(len(s.short)) > removals+s.uncounted || int64(len(s.lostSamples)) > removals
}

// isMost reports whether most keys are gone, and not by their TTLs.
func (s shortfall) isMost() bool {
	const fewKeys, fewSamples = 20, 4
	return s.expected >= fewKeys && 2*s.missing > s.expected && 2*len(s.lostSamples) >= s.samples && (!s.canExpire || s.samples >= fewSamples)
}
