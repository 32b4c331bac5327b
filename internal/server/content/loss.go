package content

import "slices"

// Loss names state that a copy by type leaves out, and says why. The value is usable without it.
type Loss string

const (
	consumerTimes       Loss = "the idle and inactive times of stream consumers, which no command can set"
	streamCounters      Loss = "the stream counters behind a group's lag, which the target's version lacks"
	excessReads         Loss = "the part of a group's entries-read above the stream's entries-added, which is no valid count"
	releasedState       Loss = `the release of pending entries by XNACK, which the target's version lacks (the consumer "" holds them)`
	releaseOrder        Loss = "the order in which XNACK released pending entries, which no command can read"
	idempotenceSettings Loss = "the IDMP settings of a stream, which the target's version lacks"
	idempotenceRecords  Loss = "the IDs and counts that XADD IDMP has recorded, which no command can copy"
	unknownState        Loss = "any state that the source's release has added to its type, since rcm does not know that release"
)

// Matters reports whether a copy with this loss is incomplete. Idle times do not count.
func (l Loss) Matters() bool { return l != consumerTimes }

// remainder is the state of a value that its steps leave out.
type remainder struct {
	losses []Loss
	seen   map[consumer]int64 // Unix milliseconds, or 0 if the server does not tell
}

type consumer struct{ group, name string }

func (r *remainder) add(loss Loss) {
	if !slices.Contains(r.losses, loss) {
		r.losses = append(r.losses, loss)
	}
}

func (r *remainder) addConsumer(c consumer, seen int64) {
	if r.seen == nil {
		r.seen = map[consumer]int64{}
	}
	r.seen[c] = seen
}

// missingFrom returns the state that a copy lacks. One that came as a dump usually has all of it.
func (r *remainder) missingFrom(copied remainder) []Loss {
	restored := r.timesKeptIn(copied)
	return slices.DeleteFunc(slices.Clone(r.losses), func(loss Loss) bool {
		if loss == consumerTimes || loss == releaseOrder { // a rebuilt copy has these too, but its own
			return restored
		}
		return slices.Contains(copied.losses, loss)
	})
}

// timesKeptIn reports whether a copy's consumers came from a dump. Rebuilding makes their times
// later, whereas a time that is earlier means that the consumer has polled the source since.
func (r *remainder) timesKeptIn(copied remainder) bool {
	for c, seen := range r.seen {
		if seen > 0 && copied.seen[c] > seen {
			return false
		}
	}
	return len(r.seen) > 0
}
