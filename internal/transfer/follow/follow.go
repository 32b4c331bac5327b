package follow

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
)

// A run gives up once so many rounds in a row, and the timeout, have passed without catching up.
const maxFailedRounds = 10

// finalError is one that a new round would not mend.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

func isFinal(err error) bool {
	_, final := errors.AsType[finalError](err)
	_, full := errors.AsType[*transfer.FullError](err)
	_, risky := errors.AsType[*risk.Error](err)
	return final || full || risky || errors.Is(err, layout.ErrDeposed) || compat.Barred(err) || compat.Is(err, compat.LoginRefused, compat.OutOfMemory)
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

	// last is the source of the last round, or of the plan.
	last         *layout.Layout
	start        time.Time
	firstAttempt atomic.Pointer[time.Time] // to cut over

	mu     sync.Mutex
	warned map[string]bool
}

// Run follows until it has cut over, has failed or is interrupted. After ctx ends, it still
// drains the backlog and compares the two sides. The report is valid even with an error.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	f := &follower{
		Plan: p, observer: observer, tally: transfer.NewTally(transfer.Observer{Waiting: observer.Note, Unconfirmed: observer.Alert}),
		report: Report{Unequal: "the run stopped early"}, last: p.from, start: time.Now(), warned: map[string]bool{},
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
	f.report.Report, f.report.Changes, f.report.Rescans, f.report.Repaired = f.tally.Report(), f.changes.Load(), f.rescans.Load(), f.repaired.Load()
	if f.report.Changes > 0 {
		f.report.SourceWrites = transfer.SomeWrites
	}
	f.report.Partial = p.Copy.Options.Match != "" || f.leftOutCount() > 0 || len(f.report.Gaps()) > 0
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
		if err := f.giveUp(0, err); err != nil {
			return err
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

// giveUp ends a cutover that nobody attends, once the timeout would have passed after a rest, or
// every key has been copied too often. The cause is the latest failure.
func (f *follower) giveUp(rest time.Duration, cause error) error {
	overdue := func(since *time.Time) bool { return since != nil && time.Since(*since)+rest > f.timeout() }
	switch {
	case !f.Cutover || f.Attended:
		return nil
	case overdue(f.firstAttempt.Load()):
		cause = fmt.Errorf("no cutover within the --timeout of %v: %w", f.timeout(), cause)
	case f.rescans.Load() >= maxFailedRounds && overdue(&f.start):
		cause = fmt.Errorf("no cutover after %d scans of all keys: %w", f.rescans.Load(), cause)
	default:
		return nil
	}
	return finalError{fmt.Errorf("%w; the source still takes writes", cause)}
}

// admitGaps fails if there is something that cannot be copied, unless that is accepted.
func (f *follower) admitGaps() error { return f.Copy.Consent.Require(f.tally.Report().Gaps()...) }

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
