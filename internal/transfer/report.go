package transfer

import (
	"fmt"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/phrase"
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

	Deleted   int64 // from the source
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

// Observer is told of a transfer's progress, one call at a time. Written may be nil.
type Observer struct {
	Progress func(Counts)
	Written  func([]Written)
	// These are about the target's replicas. They may be nil, and may be called at any time.
	Waiting, Unconfirmed func(text string)
}

// tally builds the report.
type tally struct {
	mu       sync.Mutex
	report   Report
	listed   map[Problem]bool // losses, and problems without their reasons
	observer Observer
}

func (t *tally) update(change func(*Report)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.report)
	t.observer.Progress(t.report.Counts)
}

func (t *tally) addProblem(problem Problem) {
	t.update(func(r *Report) {
		// A key that could not be copied fails its verification too.
		problem.Key = strings.Clone(problem.Key) // or it would pin its whole page of keys
		subject := problem
		subject.Reason = ""
		if len(r.Problems) < MaxProblems && !t.listed[subject] {
			r.Problems, t.listed[subject] = append(r.Problems, problem), true
		}
	})
}

// addLoss lists a key that is on the target without some of its state.
func (t *tally) addLoss(loss Problem) {
	t.update(func(r *Report) {
		if loss.Key = strings.Clone(loss.Key); len(r.Losses) < MaxProblems && !t.listed[loss] {
			r.Losses, t.listed[loss] = append(r.Losses, loss), true
		}
	})
}

func (t *tally) addStray(stray Stray) {
	t.update(func(r *Report) {
		if r.Strays++; len(r.StraySample) < maxStrays {
			stray.Key = strings.Clone(stray.Key)
			r.StraySample = append(r.StraySample, stray)
		}
	})
}

// addItems counts the items that have an outcome.
func (t *tally) addItems(items []item, verifying bool) {
	t.update(func(r *Report) {
		var written []Written
		for i := range items {
			it := &items[i]
			r.count(it, verifying)
			if t.observer.Written != nil && !verifying && it.onTarget() {
				written = append(written, Written{it.key, it.master.conn.Address()})
			}
		}
		if len(written) > 0 {
			t.observer.Written(written)
		}
	})
}

func (c *Counts) count(it *item, verifying bool) {
	c.Verified += int64(oneIf(it.verified))
	c.Deleted += int64(oneIf(it.deleted))
	c.Different += int64(oneIf(it.different))
	if verifying {
		return
	}
	switch it.outcome {
	case copied:
		c.Copied++
		c.Bytes += int64(len(it.key)) + it.size
	case present:
		c.Present++
	case skipped:
		c.Skipped++
	case expired:
		c.Expired++
	case failed:
		c.Failed++
	}
}
