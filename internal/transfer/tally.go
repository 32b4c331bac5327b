package transfer

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
)

// Tally builds a report, which several mirrors may add to in turn.
type Tally struct {
	mu       sync.Mutex
	report   Report
	listed   map[Problem]bool // losses, and problems without their reasons
	observer Observer
	said     sync.Map // the notes on replicas
	// straysCounted is set by the first scan of a mirror, so that later scans do not count them again.
	straysCounted atomic.Bool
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

// addBatch counts a batch of [Plan.Run].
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

// replicaNotes passes on each note about the target's replicas once.
func (t *Tally) replicaNotes() replicas.Notes {
	once := func(say func(string)) func(string) {
		return func(text string) {
			if _, repeated := t.said.LoadOrStore(text, true); !repeated && say != nil {
				say(text)
			}
		}
	}
	return replicas.Notes{Waiting: once(t.observer.Waiting), Skipped: once(t.observer.Unconfirmed)}
}
