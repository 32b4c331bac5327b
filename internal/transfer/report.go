package transfer

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MaxProblems is how many problems a report lists. Without a limit, memory
// would grow with the number of keys.
const MaxProblems = 10_000

const maxStrays = 100

// Counts say what became of the keys. Each key that was read is in exactly one
// of the first six.
type Counts struct {
	Copied  int64
	Present int64 // the target had it with this value, or from this run
	Skipped int64 // the target keeps another value
	Expired int64 // or was deleted, before it could be copied
	Strays  int64 // clients of the source cannot see this copy
	Failed  int64

	Unserved  int64 // strays that may be live
	Deleted   int64 // from the source
	Removed   int64 // from the target, by a mirror
	Verified  int64
	Different int64 // according to the verification
	Bytes     int64
}

// Read returns the number of keys that the scans have yielded.
func (c Counts) Read() int64 {
	return c.Copied + c.Present + c.Skipped + c.Expired + c.Strays + c.Failed
}

// Problem is a key, or else a function library, that is not on the target as it
// is on the source.
type Problem struct {
	Key      string
	Database int
	Library  string
	Reason   string
}

func (p Problem) String() string {
	subject := "key " + phrase.Key(p.Key)
	if p.Library != "" {
		subject = fmt.Sprintf("function library %q", p.Library)
	}
	if p.Database != 0 {
		subject += fmt.Sprintf(" in database %d", p.Database)
	}
	return subject + ": " + p.Reason
}

// Stray is a copy of a key that clients of the source do not see.
type Stray struct{ Key, Part string }

// Report is what a transfer did, whether or not it got to its end.
type Report struct {
	Counts
	Libraries   []string  // that are on every master
	Problems    []Problem // the first of them
	StraySample []Stray
	// Losses are the first of the keys that are on the target without some of their state.
	// Each reason names that state.
	Losses []Problem
	// Mismatched means that the verification found a difference in a key that had been copied.
	Mismatched bool
	// Finished means that a single copy got to its end.
	Finished bool
	// SourceWrites is for a single copy, which may lack those writes.
	SourceWrites Writes

	firstLoss     *Problem // of those that make the copy incomplete
	firstUnserved Stray
}

// ConflictError means that the target has a key, or else a function library,
// with other content.
type ConflictError struct {
	Key, Library string
	Node         cluster.Address
}

func (e *ConflictError) Error() string {
	if e.Library != "" {
		return fmt.Sprintf("function library %q exists on %s with other code", e.Library, e.Node)
	}
	return fmt.Sprintf("key %s exists on %s with another value or expiry", phrase.Key(e.Key), e.Node)
}

// Written is a key that a master has confirmed.
type Written struct {
	Key  string
	Node cluster.Address
}

// Observer is told of a transfer's progress, one call at a time. Any field may be nil.
type Observer struct {
	Progress func(Counts)
	Written  func([]Written)
	// These are about the target's replicas. They may be called at any time.
	Waiting, Unconfirmed func(text string)
}
