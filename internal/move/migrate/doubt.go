package migrate

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// When the link between two nodes fails in the middle of a MIGRATE, the source
// keeps the keys that were not acknowledged, and the target may have them too.
// If a client then deletes such a key, the target's copy takes its place.
//
// That copy looks the same as one that a client has written since, so it must not
// be deleted. Such keys are "in doubt". They are sent again as soon as possible,
// and any that has gone from the source meanwhile is reported.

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
func (s *Session) markInDoubt(at databaseSlot, sent, held []string) {
	isHeld := map[string]bool{}
	for _, key := range held {
		isHeld[key] = true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range sent {
		if isHeld[key] && !slices.Contains(s.inDoubt[at], key) {
			s.inDoubt[at] = append(s.inDoubt[at], key)
		}
	}
}

// slotsInDoubt returns those of the slots that have keys to send again. [Migrator.Queue]
// sends them at once, so the slots must be open before it is called.
func (s *Session) slotsInDoubt(slots cluster.SlotSet) cluster.SlotSet {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := list.Map(slices.Collect(maps.Keys(s.inDoubt)), func(at databaseSlot) cluster.Slot { return at.slot })
	return slots.Intersect(cluster.SlotsOf(found...))
}

func (m *Migrator) resolveDoubts(ctx context.Context, database int, slots []cluster.Slot, rule Rule) error {
	for _, slot := range slots {
		at := databaseSlot{database, slot}
		m.mu.Lock()
		keys := m.inDoubt[at]
		delete(m.inDoubt, at)
		m.mu.Unlock()
		if rule == TargetWins { // no client can reach a stray key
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
		return m.resolveConflicts(ctx, database, []string{key}, SourceWins)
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
	copied := pipeline.Asking(ctx, m.target.Conn.Database(database), "EXISTS", key)[0]
	if copied.Int() > 0 {
		m.reappeared = m.reappeared.Union(cluster.SlotsOf(cluster.KeySlot(key)))
		m.Alert(fmt.Sprintf("MIGRATE to %s did not end cleanly for key %s; if a client deleted that key just then, it is back", m.target, phrase.Key(key)))
	}
	return copied.Err
}
