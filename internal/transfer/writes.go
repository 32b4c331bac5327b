package transfer

import "github.com/rcm-cli/rcm/pkg/cluster"

// Writes says whether clients wrote to a server while it was copied.
type Writes int

// The answers, in rising order.
const (
	NoWrites Writes = iota
	UnknownWrites
	SomeWrites
)

// writesBetween compares a server's INFO from before and after a copy, which has itself made
// so many changes. A save resets the count of changes, and so hides some.
func writesBetween(before, after cluster.Info, ownChanges int64) Writes {
	const changes, lastSave = "rdb_changes_since_last_save", "rdb_last_save_time"
	added := after.Int(changes) - before.Int(changes)
	switch {
	case added > ownChanges:
		return SomeWrites
	case added < ownChanges, after[changes] == "", after[lastSave] != before[lastSave]:
		return UnknownWrites
	}
	return NoWrites
}
