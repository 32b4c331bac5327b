package transfer

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// Tally builds a report, which several mirrors may add to in turn.
type Tally struct {
	mu       sync.Mutex
	report   Report
	listed   map[Problem]bool // losses, and problems without their reasons
	observer Observer
	said     sync.Map // the notes on replicas
	scanned  atomic.Bool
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

func (t *Tally) hasProblem(problem Problem) bool {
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

// AddVerified counts keys that were compared and found equal.
func (t *Tally) AddVerified(n int64) { t.update(func(r *Report) { r.Verified += n }) }

// addLoss lists a key that is on the target without some of its state.
func (t *Tally) addLoss(loss Problem, matters bool) {
	t.update(func(r *Report) {
		if loss.Key = strings.Clone(loss.Key); len(r.Losses) < MaxProblems && !t.listed[loss] {
			r.Losses, t.listed[loss] = append(r.Losses, loss), true
		}
		if matters && r.firstLoss == nil {
			r.firstLoss = &loss
		}
	})
}

func (t *Tally) addWrites(writes Writes) {
	t.update(func(r *Report) { r.SourceWrites = max(r.SourceWrites, writes) })
}

// countsStrays is true for the first scan only.
func (t *Tally) countsStrays() bool { return !t.scanned.Swap(true) }

func (t *Tally) addStrays(part string, keys []string) {
	t.update(func(r *Report) {
		r.Strays += int64(len(keys))
		for _, key := range keys[:min(len(keys), maxStrays-len(r.StraySample))] {
			r.StraySample = append(r.StraySample, Stray{strings.Clone(key), part})
		}
	})
}

func (t *Tally) addUnserved(part string, keys []string) {
	t.update(func(r *Report) {
		if r.Unserved == 0 && len(keys) > 0 {
			r.firstUnserved = Stray{strings.Clone(keys[0]), part}
		}
		r.Unserved += int64(len(keys))
	})
}

// addItems counts the items that have an outcome.
func (t *Tally) addItems(items []item, db int, verifying bool) {
	t.update(func(r *Report) {
		var written []Written
		for i := range items {
			it := &items[i]
			if r.count(it, verifying); it.problem != nil {
				// A key that could not be copied is expected to differ.
				r.Mismatched = r.Mismatched || it.different && !t.listed[Problem{Key: it.key, Database: db}]
				t.list(it.asProblem(db))
			}
			if t.observer.Written != nil && !verifying && it.onTarget() {
				written = append(written, Written{it.key, it.master.conn.Address()})
			}
		}
		if len(written) > 0 {
			t.observer.Written(written)
		}
	})
}

// addMirrored counts a mirror's copies. That the source lacks a key is no news there.
func (t *Tally) addMirrored(items []item, db int, removed int64) {
	t.update(func(r *Report) {
		r.Removed += removed
		for i := range items {
			switch it := &items[i]; it.outcome {
			case failed:
				r.count(it, false)
				t.list(it.asProblem(db))
			case copied:
				r.count(it, false)
				fallthrough
			case expired:
				t.unlist(Problem{Key: it.key, Database: db})
			}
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
