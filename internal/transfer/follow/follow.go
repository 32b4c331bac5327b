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
	"github.com/rcm-cli/rcm/internal/server/feed"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/internal/transfer/layout"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A run gives up if it has not caught up after this many rounds in a row, and after the timeout.
const maxFailedRounds = 10

// finalError is one that a new round would not mend.
type finalError struct{ error }

func (e finalError) Unwrap() error { return e.error }

func isFinal(err error) bool {
	return errors.As(err, new(finalError)) || errors.As(err, new(target.FullError)) || errors.As(err, new(*risk.Error)) ||
		errors.Is(err, layout.ErrDeposed) || compat.Barred(err) || compat.Is(err, compat.LoginRefused, compat.OutOfMemory)
}

// follower is a plan while it runs. It holds what outlives a round.
type follower struct {
	*Plan
	observer Observer
	tally    *transfer.Tally
	question question
	settings map[cluster.Address]fence.Command // these undo what rcm has set on the source's servers
	report   Report                            // written by one goroutine at a time

	changes, rescans, repaired atomic.Int64
	leftOut                    sync.Map // the numbers of the databases that are known to be left out

	last         *layout.Layout // the source of the last round, or of the plan
	start        time.Time
	firstAttempt atomic.Pointer[time.Time] // to cut over

	mu     sync.Mutex
	warned map[string]bool
}

// Run follows until it has cut over, has failed or is interrupted. After ctx ends, it still
// drains the backlog and compares the two sides. The report is valid even with an error.
func (p *Plan) Run(ctx context.Context, observer Observer) (Report, error) {
	f := &follower{
		Plan: p, observer: observer, tally: transfer.NewTally(transfer.Observer{Waiting: observer.note, Unconfirmed: observer.alert}),
		report: Report{Unequal: "the run stopped early"}, last: p.from, start: time.Now(), warned: map[string]bool{},
		settings: map[cluster.Address]fence.Command{},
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
	f.report.Partial = !p.Copy.Options.Patterns.IsZero() || f.leftOutCount() > 0 || len(f.report.Gaps()) > 0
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
			f.observer.warn(fmt.Sprintf("%v; connecting again, to copy every key once more", err))
		}
		if err := poll.Sleep(ctx, min(time.Duration(failures)*200*time.Millisecond, 2*time.Second)); err != nil {
			return err
		}
	}
}

// giveUp ends an unattended cutover, whose latest failure is cause, if the next attempt, after the rest,
// would come later than the timeout, or if all keys have been scanned too often.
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

func (f *follower) admitGaps() error { return f.Copy.Consent.Require(f.tally.Report().Gaps()...) }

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

// warnAbout warns once for each subject, and at most 100 times, since a run may last for days.
func (f *follower) warnAbout(subject, text string) {
	const most = 100
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.warned[subject] && len(f.warned) < most {
		f.warned[strings.Clone(subject)] = true
		f.observer.warn(text)
	}
}

func (f *follower) leftOutCount() (n int) {
	for range f.leftOut.Range {
		n++
	}
	return n
}

// turnOnNotifications does so if the choice needs it, and the plan has said that it would.
func (f *follower) turnOnNotifications(ctx context.Context, server cluster.Conn, choice feed.Choice) error {
	switch {
	case choice.Wanted == "":
		return nil
	case len(f.Configured) == 0:
		return finalError{fmt.Errorf("%s can be followed only with keyspace notifications, which are off; run this again to have them turned on", server.Address())}
	}
	undo := fence.Command{Server: server, Words: cluster.Command{"CONFIG", "SET", feed.Setting, choice.Present}}
	f.settings[server.Address()] = undo
	f.observer.Notice(advice.Info, advice.Textf("Turning on keyspace notifications. If rcm is killed, this puts them back: %s", f.spell(undo)))
	return server.Do(ctx, "CONFIG", "SET", feed.Setting, choice.Wanted).Err
}

func (f *follower) restoreSettings(ctx context.Context) {
	for _, undo := range f.settings {
		err := undo.Server.Do(ctx, undo.Words...).Err
		if err != nil && !cluster.Refused(err) { // the pooled connection may have broken
			err = undo.Server.Do(ctx, undo.Words...).Err
		}
		if err != nil {
			f.observer.Notice(advice.Alert, advice.Textf("keyspace notifications may still be on (%v); this puts them back: %s", err, f.spell(undo)))
		}
	}
}
