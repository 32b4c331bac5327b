package migrate

import (
	"context"
	"fmt"
	"slices"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// When the link between two nodes fails in the middle of a MIGRATE, the source
// keeps the keys that were not acknowledged, and the target may have them too.
// If a client then deletes such a key, the target's copy takes its place.
//
// That copy cannot be told from one that a client has written since, so it must
// not be deleted. The keys are sent again as soon as possible, and any that has
// gone from the source in between is named.

func leavesDoubt(err error) bool {
	return cluster.Refused(err, "IOERR") && !cluster.Refused(err, "connecting")
}

// doubt records those of the keys sent that the source was then seen to hold.
func (s *Session) doubt(at place, sent, held []string) {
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

func (c *Carrier) settleDoubts(ctx context.Context, database int, slots []cluster.Slot, rule Rule) error {
	for _, slot := range slots {
		at := place{database, slot}
		c.mu.Lock()
		keys := c.inDoubt[at]
		delete(c.inDoubt, at)
		c.mu.Unlock()
		if rule == TargetWins { // no client can reach a stray key
			continue
		}
		for i, key := range keys {
			if err := c.settleDoubt(ctx, database, key); err != nil {
				c.doubt(at, keys[i:], keys)
				return err
			}
		}
	}
	return nil
}

func (c *Carrier) settleDoubt(ctx context.Context, database int, key string) error {
	// REPLACE goes only to a source that has just answered. One that hangs would run
	// it when it wakes, over what clients have written since.
	reply := c.sendOne(ctx, database, key)
	if cluster.Refused(reply.Err, "BUSYKEY") { // the target has an older copy of this very key
		reply = c.sendOne(ctx, database, key, "REPLACE")
	}
	if reply.Text() == "OK" {
		c.options.Carried(1)
	}
	if reply.Text() != "NOKEY" {
		return reply.Err
	}
	copied := asking(ctx, c.target.Conn.Database(database), "EXISTS", key)[0]
	if copied.Int() > 0 {
		c.options.Alert(fmt.Sprintf("the link to %s failed while it was sent key %s; if a client deleted that key just then, it is back", c.target, phrase.Key(key)))
	}
	return copied.Err
}
