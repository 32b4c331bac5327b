package follow

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/compat"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A run gives up once so many rounds in a row, and the timeout, have passed without catching up.
const maxFailedRounds = 10

// finalError is one that a new round would not mend.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

func isFinal(err error) bool {
	_, final := errors.AsType[finalError](err)
	_, full := errors.AsType[*transfer.FullError](err)
	return final || full || errors.Is(err, layout.ErrDeposed) || compat.Barred(err) || compat.Is(err, compat.LoginRefused, compat.OutOfMemory)
}

// follower is a plan while it runs. It holds what outlives a round.
type follower struct {
	*Plan
	observer Observer
	tally    *transfer.Tally
	question question
	settings settings
	report   Report // written by one goroutine at a time

	changes, rescans, repaired atomic.Int64
	leftOut                    sync.Map // the numbers of the databases that are known to be left out

	mu       sync.Mutex
	lastSeen map[cluster.Address]cluster.Info
	warned   map[string]bool
}

// Run follows until it has cut over, has failed or is interrupted. After ctx ends, it still
// drains the backlog and compares the two sides. The report is valid even with an error.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	f := &follower{
		Plan: p, observer: observer, tally: transfer.NewTally(transfer.Observer{Waiting: observer.Note, Unconfirmed: observer.Alert}),
		report: Report{Unequal: "the run stopped early"}, lastSeen: map[cluster.Address]cluster.Info{}, warned: map[string]bool{},
	}
	for _, db := range p.Copy.Databases {
		if !db.Copied {
			f.leftOut.Store(db.From, true)
		}
	}
	run := f.follow
	if p.Closed {
		run = f.compareClosed
	}
	err := run(ctx)
	f.question.withdraw()
	f.restoreSettings(context.WithoutCancel(ctx))
	f.report.Partial = p.Copy.Options.Match != "" || f.leftOutCount() > 0
	f.report.Report, f.report.Changes, f.report.Rescans, f.report.Repaired = f.tally.Report(), f.changes.Load(), f.rescans.Load(), f.repaired.Load()
	return f.report, err
}

func (f *follower) follow(ctx context.Context) error {
	failures, failingSince := 0, time.Now()
	for {
		r, err := f.connect(ctx)
		if err != nil {
			return err
		}
		if err = r.run(ctx); err == nil || isFinal(err) {
			return err
		}
		if ctx.Err() != nil {
			f.report.Unequal = err.Error()
			return context.Cause(ctx)
		}
		if failures++; r.caughtUp {
			failures, failingSince = 0, time.Now()
		} else if failures >= maxFailedRounds && time.Since(failingSince) > f.timeout() {
			return fmt.Errorf("gave up after %d attempts to catch up: %w", failures, err)
		}
		f.rescans.Add(1)
		if failures < 3 {
			f.observer.Warn(fmt.Sprintf("%v; connecting again, to copy every key once more", err))
		}
		if err := poll.Sleep(ctx, min(time.Duration(failures)*200*time.Millisecond, 2*time.Second)); err != nil {
			return err
		}
	}
}

// connect waits for both sides to serve.
func (f *follower) connect(ctx context.Context) (r *round, err error) {
	err = poll.Schedule{Interval: 100 * time.Millisecond, MaxInterval: time.Second, Timeout: f.timeout()}.Retry(ctx, func(waited time.Duration) (bool, error) {
		if r, err = f.newRound(ctx); err != nil && ctx.Err() == nil && waited > 2*time.Second {
			f.warnOnce(fmt.Sprintf("waiting for up to %v: %v", f.timeout(), err))
		}
		return err != nil && !isFinal(err), err
	})
	return r, err
}

func (f *follower) warnOnce(text string) { f.warnAbout(text, text) }

// warnAbout warns of no subject twice, and only of so many in all, since a run may last for days.
func (f *follower) warnAbout(subject, text string) {
	const most = 100
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.warned[subject] && len(f.warned) < most {
		f.warned[strings.Clone(subject)] = true
		f.observer.Warn(text)
	}
}

func (f *follower) leftOutCount() (n int) {
	for range f.leftOut.Range {
		n++
	}
	return n
}
