package migrate

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/move/arrival"
	"github.com/rcm-cli/rcm/internal/move/rescue"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// resolveConflicts deals with those of the keys that both nodes hold. It reads them one
// by one, since their values may be large.
func (m *Migrator) resolveConflicts(ctx context.Context, database int, keys []string) error {
	source, target := m.Source.Conn.Database(database), m.Target.Conn.Database(database)
	present := pipeline.Asking(ctx, source, "EXISTS", keys...)
	var left []string
	for i, key := range keys {
		if err := present[i].Err; err != nil && !isElsewhere(err) {
			return err
		}
		if present[i].Int() > 0 {
			left = append(left, key)
		}
	}
	m.Carried(len(keys) - len(left))
	if len(left) < len(keys) {
		m.suspect(keys[0])
	}

	for chunk := range slices.Chunk(left, m.pace.few) {
		ours, theirs := pipeline.Asking(ctx, source, "DUMP", chunk...), pipeline.Asking(ctx, target, "DUMP", chunk...)
		var both []string
		var losers []rescue.Copy
		for i, key := range chunk {
			if isElsewhere(ours[i].Err) || ours[i].IsNil() {
				m.suspect(key)
				continue
			}
			if theirs[i].IsNil() {
				continue // no conflict now, and the next listing finds it
			}
			if err := (cluster.Replies{ours[i], theirs[i]}).Err(); err != nil {
				return err
			}
			both = append(both, key)
			loser, holder := theirs[i].Text(), m.Target
			if m.rule == TargetWins {
				loser, holder = ours[i].Text(), m.Source
			}
			if !rdb.SameBody(ours[i].Text(), theirs[i].Text()) {
				losers = append(losers, rescue.Copy{Holder: holder.Address, Database: database, Key: key, Payload: loser})
			}
		}
		if err := m.Rescue.Save("keys differ between two nodes; the copies that clients were not being served", losers); err != nil {
			return err
		}
		if err := m.applyRule(ctx, database, both); err != nil {
			return err
		}
	}
	return nil
}

func (m *Migrator) applyRule(ctx context.Context, database int, keys []string) error {
	if m.rule == TargetWins {
		return pipeline.Asking(ctx, m.Source.Conn.Database(database), "DEL", keys...).Err()
	}
	for _, key := range keys {
		if err := m.sendOne(ctx, database, key, "REPLACE").Err; err != nil {
			return err
		}
		m.Carried(1)
	}
	return nil
}

func (m *Migrator) sendOne(ctx context.Context, database int, key string, options ...string) cluster.Reply {
	timeout := m.timeout(1)
	reply := m.write(ctx, m.withMigrateTimeout(m.Source.Conn.Database(database), timeout), []cluster.Command{m.destination.command(database, timeout, []string{key}, options...)})[0]
	if reply.Text() == "NOKEY" && !slices.Contains(options, "COPY") {
		m.suspect(key)
	}
	if receipt := (arrival.Receipt{Database: database}); reply.Text() == "OK" && !slices.Contains(options, "COPY") {
		receipt.Add([]string{key}, reply)
		m.report(ctx, receipt)
	}
	return reply
}

// isElsewhere matches what a migrating node says of a key that it does not hold.
func isElsewhere(err error) bool { return compat.Is(err, compat.Ask) }

// When the link between two nodes fails in the middle of a MIGRATE, the source
// keeps the keys that were not acknowledged, and the target may have them too.
// If a client then deletes such a key, the target's copy takes its place.
//
// That copy looks the same as one that a client has written since, so it must not
// be deleted. Such keys are "in doubt", and are sent again as soon as possible.

// suspect notes that a key of a failed MIGRATE has left the source before rcm could send it
// again. Nothing tells whether that MIGRATE moved it or a client deleted it.
func (m *Migrator) suspect(key string) {
	m.suspects = m.suspects.Union(cluster.SlotsOf(cluster.KeySlot(key)))
}

// leavesDoubt reports whether a failed MIGRATE may have left its keys on both nodes.
func leavesDoubt(err error, hung bool) bool {
	// A source that hangs in the middle of a MIGRATE gives it up when it wakes, or sends
	// the keys again and reports only the second try.
	if hung && !compat.Is(err, compat.KeyExists, compat.MigrateConnect) {
		return true
	}
	return compat.Is(err, compat.MigrateIO) && !compat.Is(err, compat.MigrateConnect)
}

// markInDoubt records those of the keys sent that the source may still hold.
func (m *Migrator) markInDoubt(at databaseSlot, sent, held []string) {
	isHeld := map[string]bool{}
	for _, key := range held {
		isHeld[key] = true
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, key := range sent {
		if !isHeld[key] {
			m.suspect(key)
		} else if !slices.Contains(m.inDoubt[at], key) {
			m.inDoubt[at] = append(m.inDoubt[at], key)
		}
	}
}

// slotsInDoubt returns those of the slots that have keys to send again. [Migrator.Queue]
// sends them at once, so the slots must be open before it is called.
func (m *Method) slotsInDoubt(slots cluster.SlotSet) cluster.SlotSet {
	m.mu.Lock()
	defer m.mu.Unlock()
	found := list.Map(slices.Collect(maps.Keys(m.inDoubt)), func(at databaseSlot) cluster.Slot { return at.slot })
	return slots.Intersect(cluster.SlotsOf(found...))
}

func (m *Migrator) resolveDoubts(ctx context.Context, database int, slots []cluster.Slot) error {
	for _, slot := range slots {
		at := databaseSlot{database, slot}
		m.mu.Lock()
		keys := m.inDoubt[at]
		delete(m.inDoubt, at)
		m.mu.Unlock()
		if m.rule == TargetWins { // no client can reach a stray key
			continue
		}
		for i, key := range keys {
			if err := m.resolveDoubt(ctx, database, key, false); err != nil {
				m.markInDoubt(at, keys[i:], keys)
				return err
			}
		}
	}
	return nil
}

// resolveDoubt sends a key again. If the target's copy may be a stray key and differs, it is saved first.
func (m *Migrator) resolveDoubt(ctx context.Context, database int, key string, mayBeStray bool) error {
	// REPLACE goes only to a source that has just answered. One that hangs would run
	// it when it wakes, over what clients have written since.
	reply := m.sendOne(ctx, database, key)
	if compat.Is(reply.Err, compat.KeyExists) && mayBeStray {
		return m.resolveConflicts(ctx, database, []string{key})
	}
	if compat.Is(reply.Err, compat.KeyExists) { // the target has an older copy of this very key
		reply = m.sendOne(ctx, database, key, "REPLACE")
	}
	if reply.Text() == "OK" {
		m.Carried(1)
	}
	if reply.Text() != "NOKEY" {
		return reply.Err
	}
	copied := pipeline.Asking(ctx, m.Target.Conn.Database(database), "EXISTS", key)[0]
	if copied.Int() > 0 {
		m.Alert(fmt.Sprintf("MIGRATE to %s did not end cleanly for key %s; if a client deleted that key just then, it is back", m.Target, phrase.Key(key)))
	}
	return copied.Err
}

// MIGRATE sends the time that a key has left, and the target adds its own clock. If
// the sum overflows, it answers OK and stores nothing. This expiry is 139 years short
// of the highest, and still 292 million years away.
const latestExpiry = math.MaxInt64 - 1<<42

// capExpiries brings forward the expiries that could overflow on the target.
func (m *Migrator) capExpiries(ctx context.Context, database int, batches []batch) error {
	if !m.hasExpiries {
		return nil
	}
	keys := list.FlatMap(batches, func(b batch) []string { return b.keys })
	source := m.Source.Conn.Database(database)
	for i, ttl := range pipeline.AskingIfMoved(ctx, source, "PTTL", keys...) {
		switch {
		case cluster.Unavailable(ttl.Err):
			m.hasExpiries = false
			m.Warn("PTTL is denied or renamed, so keys that expire at the very end of time were not looked for")
			return nil
		case ttl.Err != nil && !cluster.Refused(ttl.Err):
			return ttl.Err
		case ttl.Int() <= latestExpiry:
			continue
		}
		// XX and LT leave alone what a client has set since. They came with Redis 7.
		command := cluster.Command{"PEXPIREAT", keys[i], strconv.FormatInt(latestExpiry, 10), "XX", "LT"}
		err := source.Pipeline(ctx, cluster.Command{"ASKING"}, command)[1].Err
		if compat.Is(err, compat.WrongArity) {
			err = source.Pipeline(ctx, cluster.Command{"ASKING"}, command[:3])[1].Err
		}
		if err != nil && !isElsewhere(err) {
			return err
		}
		m.Warn("some keys expire so late that MIGRATE would lose them; they now expire up to 139 years earlier, in 292 million years")
	}
	return nil
}
