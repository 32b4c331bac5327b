package transfer

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// MaxProblems limits those that a report lists, so that memory does not grow with the number of keys.
const MaxProblems = 10_000

// Counts say what became of the keys. Each key that was read is in exactly one
// of the first six.
type Counts struct {
	Copied  int64 `json:"copied"`
	Present int64 `json:"already_present"` // the target had it with this value, or from this run
	Skipped int64 `json:"skipped"`         // the target keeps another value
	Expired int64 `json:"expired"`         // or was deleted, before it could be copied
	Strays  int64 `json:"strays"`          // clients of the source cannot see this copy
	Failed  int64 `json:"failed"`

	Unserved  int64 `json:"unserved"` // strays that may be live
	Deleted   int64 `json:"deleted"`  // from the source
	Removed   int64 `json:"-"`        // from the target, by a mirror
	Verified  int64 `json:"verified"`
	Different int64 `json:"different"` // according to the verification
	Bytes     int64 `json:"bytes"`
}

// Read returns the number of keys that the scans have yielded.
func (c Counts) Read() int64 {
	return c.Copied + c.Present + c.Skipped + c.Expired + c.Strays + c.Failed
}

// Problem is a key, or else a function library, that the target does not have as the source does.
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
	// Losses are the first of the keys that lack some state on the target. Each reason names that state.
	Losses       []Problem
	Mismatched   bool   // the verification found a difference in a key that had been copied
	Finished     bool   // [Plan.Run] got to its end
	SourceWrites Writes // during [Plan.Run], whose copy may lack them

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

const (
	targetHasData risk.Code = "target-has-data"
	unservedKeys  risk.Code = "unserved-keys"
	keysLeftOut   risk.Code = "keys-left-out"
	stateLeftOut  risk.Code = "state-left-out"
)

// Gaps returns what the run has found that it cannot bring to the target.
func (r Report) Gaps() (gaps []risk.Risk) {
	if len(r.Problems) > 0 {
		message := fmt.Sprintf("%s cannot be copied, such as %s", phrase.Count(len(r.Problems), "item"), r.Problems[0])
		gaps = append(gaps, risk.Risk{Code: keysLeftOut, Flag: risk.Partial, Message: message})
	}
	if r.firstLoss != nil {
		message := fmt.Sprintf("some keys have arrived without a part of their state, and stay on the source, such as %s", r.firstLoss)
		gaps = append(gaps, risk.Risk{Code: stateLeftOut, Flag: risk.Partial, Message: message})
	}
	if r.Unserved > 0 {
		gaps = append(gaps, unservedRisk(phrase.Count(r.Unserved, "key"), r.firstUnserved))
	}
	return gaps
}

func unservedRisk(howMany string, example Stray) risk.Risk {
	return risk.Risk{
		Code: unservedKeys, Flag: risk.Partial,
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

// Tally builds a report, which several mirrors may add to in turn.
type Tally struct {
	mu            sync.Mutex
	report        Report
	listed        map[Problem]bool // losses, and problems without their reasons
	observer      Observer
	said          sync.Map    // the notes on replicas
	straysCounted atomic.Bool // by the first scan of a mirror, so that later scans do not count them again
}

// NewTally returns an empty tally.
func NewTally(observer Observer) *Tally {
	return &Tally{observer: observer, listed: map[Problem]bool{}}
}

// Report returns the report so far.
func (t *Tally) Report() Report {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.report
	r.Problems, r.Libraries = slices.Clone(r.Problems), slices.Clone(r.Libraries)
	return r
}

func (t *Tally) update(change func(*Report)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if change(&t.report); t.observer.Progress != nil {
		t.observer.Progress(t.report.Counts)
	}
}

// AddProblem lists a problem, unless its key or library has one.
func (t *Tally) AddProblem(problem Problem) { t.update(func(*Report) { t.list(problem) }) }

func (t *Tally) list(problem Problem) {
	problem.Key = strings.Clone(problem.Key) // or it would pin its whole page of keys
	if len(t.report.Problems) < MaxProblems && !t.listed[problem.subject()] {
		t.report.Problems, t.listed[problem.subject()] = append(t.report.Problems, problem), true
	}
}

// HasProblem reports whether a problem is listed for the same key or library.
func (t *Tally) HasProblem(problem Problem) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.listed[problem.subject()]
}

// unlist takes back the problem of a key or library that has since been copied or deleted.
func (t *Tally) unlist(subject Problem) {
	if len(t.report.Problems) > 0 && t.listed[subject] {
		delete(t.listed, subject)
		t.report.Problems = slices.DeleteFunc(t.report.Problems, func(p Problem) bool { return p.subject() == subject })
	}
}

func (p Problem) subject() Problem {
	p.Reason = ""
	return p
}

func (t *Tally) addWrites(writes Writes) {
	t.update(func(r *Report) { r.SourceWrites = max(r.SourceWrites, writes) })
}

func (t *Tally) addStrays(part string, keys []string) {
	const maxStrays = 100
	t.update(func(r *Report) {
		r.Strays += int64(len(keys))
		for _, key := range keys[:min(len(keys), maxStrays-len(r.StraySample))] {
			r.StraySample = append(r.StraySample, Stray{strings.Clone(key), part})
		}
	})
}

func (t *Tally) addUnserved(part string, keys ...string) {
	t.update(func(r *Report) {
		if r.Unserved == 0 && len(keys) > 0 {
			r.firstUnserved = Stray{strings.Clone(keys[0]), part}
		}
		r.Unserved += int64(len(keys))
	})
}

func (t *Tally) addBatch(batch []copier.Item, compared bool) {
	t.update(func(r *Report) {
		var written []Written
		for i := range batch {
			it := &batch[i]
			t.count(it, compared)
			if it.Different {
				r.Different++
			}
			if it.Problem != nil {
				// A key that could not be copied is expected to differ.
				r.Mismatched = r.Mismatched || it.Different && !t.listed[ProblemOf(it).subject()]
				t.list(ProblemOf(it))
			}
			if t.observer.Written != nil && !compared && it.OnTarget() {
				written = append(written, Written{it.Key, it.Master.Address()})
			}
		}
		if len(written) > 0 {
			t.observer.Written(written)
		}
	})
}

// addMirrored counts a mirror's batch. It lists no difference, since a change on the source may
// explain that, and does not count a key that the source lacks as expired.
func (t *Tally) addMirrored(batch []copier.Item, compared bool) {
	t.update(func(r *Report) {
		for i := range batch {
			it := &batch[i]
			if it.Outcome != copier.Gone {
				t.count(it, compared)
			} else if it.Removed {
				r.Removed++
			}
			switch {
			case compared:
			case it.Outcome == copier.Failed:
				t.list(ProblemOf(it))
			case it.Outcome == copier.Copied, it.Outcome == copier.Gone:
				t.unlist(Problem{Key: it.Key, Database: it.Database})
			}
		}
	})
}

func (t *Tally) count(it *copier.Item, compared bool) {
	r := &t.report
	for _, loss := range it.Losses {
		problem := Problem{Key: strings.Clone(it.Key), Database: it.Database, Reason: string(loss)}
		if len(r.Losses) < MaxProblems && !t.listed[problem] {
			r.Losses, t.listed[problem] = append(r.Losses, problem), true
		}
		if loss.Matters() && r.firstLoss == nil {
			r.firstLoss = &problem
		}
	}
	if it.Verified {
		r.Verified++
	}
	if it.Deleted {
		r.Deleted++
	}
	if compared { // its outcome was counted when it was copied
		return
	}
	switch it.Outcome {
	case copier.Copied:
		r.Copied++
		r.Bytes += int64(len(it.Key)) + it.Size
	case copier.Present:
		r.Present++
	case copier.Skipped:
		r.Skipped++
	case copier.Gone:
		r.Expired++
	case copier.Failed:
		r.Failed++
	}
}

// once passes on a note about the target's replicas, unless it has been given before.
func (t *Tally) once(say func(string)) func(string) {
	return func(text string) {
		if _, repeated := t.said.LoadOrStore(text, true); !repeated && say != nil {
			say(text)
		}
	}
}
