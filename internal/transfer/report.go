package transfer

import (
	"fmt"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/target"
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

// ProblemOf returns the problem of an item that has one.
func ProblemOf(it *copier.Item) Problem {
	return Problem{Key: it.Key, Database: it.Database, Reason: it.Problem.Error()}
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
	// Finished means that [Plan.Run] got to its end.
	Finished bool
	// SourceWrites says whether clients wrote during [Plan.Run], whose copy may lack those writes.
	SourceWrites Writes

	firstLoss     *Problem // of those that make the copy incomplete
	firstUnserved Stray
}

// ConflictError means that the target has a key or a function library with other content.
type ConflictError = target.ConflictError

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

// The ways in which a copy can be incomplete.
const (
	DatabaseLeftOut risk.Code = "database-left-out"
	HiddenFunctions risk.Code = "hidden-functions"
	UnservedKeys    risk.Code = "unserved-keys"
	KeysLeftOut     risk.Code = "keys-left-out"
	StateLeftOut    risk.Code = "state-left-out"
)

// Gaps returns what the run has found that it cannot bring to the target.
func (r Report) Gaps() (gaps []risk.Risk) {
	if len(r.Problems) > 0 {
		gaps = append(gaps, risk.Risk{
			Code: KeysLeftOut, Flag: risk.Partial,
			Message: fmt.Sprintf("%s cannot be copied, such as %s", phrase.Count(len(r.Problems), "item"), r.Problems[0]),
		})
	}
	if r.firstLoss != nil {
		gaps = append(gaps, risk.Risk{
			Code: StateLeftOut, Flag: risk.Partial,
			Message: fmt.Sprintf("some keys have arrived without a part of their state, and stay on the source, such as %s", r.firstLoss),
		})
	}
	if r.Unserved > 0 {
		gaps = append(gaps, unservedRisk(phrase.Count(r.Unserved, "key"), r.firstUnserved))
	}
	return gaps
}

func unservedRisk(howMany string, example Stray) risk.Risk {
	return risk.Risk{
		Code: UnservedKeys, Flag: risk.Partial,
		Remedy: "for a twemproxy pool, make sure that the proxy runs with this very file and see --pool-arch; for a cluster, run rcm fix on it first",
		Message: fmt.Sprintf("%s would be left out, since clients look for them on another server, which lacks them or has an older value, such as %s on %s",
			howMany, phrase.Key(example.Key), example.Part),
	}
}

// Writes says whether clients wrote to a server while it was copied.
type Writes int

// The answers, in rising order.
const (
	NoWrites Writes = iota
	UnknownWrites
	SomeWrites
)
