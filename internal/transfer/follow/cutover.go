package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
	"github.com/rcm-cli/rcm/internal/transfer/follow/fence"
	"github.com/rcm-cli/rcm/internal/transfer/target"
)

// cutOver tries until it has succeeded or, if nobody attends it, the timeout has passed.
func (r *round) cutOver(ctx context.Context) error {
	const firstRest, longestRest = 2 * time.Second, 5 * time.Minute // for the application, after a failed attempt
	r.firstAttempt.CompareAndSwap(nil, new(time.Now()))
	for rest := firstRest; ; rest = min(2*rest, longestRest) {
		f, risks, err := r.prepareFence(ctx, r.mirror.From)
		if err != nil {
			return err
		}
		if err := cmp.Or(r.admitGaps(), r.Copy.Consent.Require(risks...)); err != nil {
			r.report.Unequal = "the cutover was refused"
			return fmt.Errorf("no cutover, and the source still takes writes: %w", err)
		}
		manual := f.Denied != nil
		limit, err := r.longestPause(r.mirror.From)
		if err != nil && !manual {
			return err
		}
		r.leftOutWhenAsked = r.leftOutCount()
		if err := r.ask(ctx, manual); err != nil {
			return err
		}
		if manual {
			err = r.awaitOperator(ctx)
		} else {
			err = r.attempt(ctx, limit)
		}
		switch {
		case err == nil:
			r.report.CutOver, r.report.Unequal = true, ""
			return nil
		case ctx.Err() != nil || isFinal(err):
			return err
		}
		if err := r.giveUp(rest, err); err != nil {
			return err
		}
		r.observer.warn(fmt.Sprintf("no cutover: %v. The source takes writes, and rcm goes on following; the next attempt is in %v", err, rest))
		if err := poll.Sleep(ctx, rest); err != nil {
			return err
		}
	}
}

// limitWait bounds a wait for the source to calm down, unless an operator can interrupt it.
func (r *round) limitWait(ctx context.Context, extra time.Duration, cause error) (context.Context, context.CancelFunc) {
	if r.Attended {
		return context.WithCancel(ctx)
	}
	return context.WithTimeoutCause(ctx, r.timeout()+extra, cause)
}

func (r *round) approach(ctx context.Context) (target.Replicas, error) {
	ctx, cancel := r.limitWait(ctx, 0, errors.New("the cluster or its replicas do not catch up with the source"))
	defer cancel()
	replicas, err := r.mirror.Target.Replicas(ctx)
	if err == nil {
		err = replicas.CatchUp(ctx)
	}
	if err == nil {
		err = r.drain(ctx, smallKeys)
	}
	return replicas, err
}

func (r *round) attempt(ctx context.Context, limit time.Duration) error {
	replicas, err := r.approach(ctx)
	if err != nil {
		return err
	}
	// The source may have got other replicas while the operator was asked.
	f, risks, err := r.prepareFence(ctx, r.mirror.From)
	if err != nil {
		return err
	}
	if err := cmp.Or(f.Denied, r.Copy.Consent.Require(risks...)); err != nil {
		return err
	}
	// A DUMP cannot be interrupted, so copies that outlast the pause would hold up reads as well.
	if expected := r.status().Pause; expected > max(limit, 100*time.Millisecond) {
		return fmt.Errorf("the pause would take about %s, for the backlog, the big keys that keep changing and the streams; --max-pause allows %v", phrase.Duration(expected), limit)
	}
	if err := r.mirror.From.Confirm(ctx); err != nil {
		return err
	}
	reopen := r.spell(f.ReopenCommands()...)
	r.observer.Notice(advice.Info, advice.Textf("Pausing writes for at most %v. If rcm is killed and leaves the source closed, this reopens it: %s", limit, reopen))

	start := time.Now()
	r.pauses.Add(1)
	if err := r.pauseAndClose(ctx, f, replicas, start, limit); err != nil {
		if abortErr := f.Abort(ctx); abortErr != nil {
			r.report.Reopen = reopen.Commands()
			return finalError{advice.Errorf("no cutover: %w; the source may still refuse writes (%w); reopen it with: %s", err, abortErr, reopen)}
		}
		r.pauses.Add(1)
		return err
	}
	r.report.Pause, r.report.Reopen = limit, reopen.Commands() // the whole limit, unless Unpause succeeds
	if f.Unpause(ctx) == nil {
		r.report.Pause = time.Since(start)
	}
	return nil
}

// pauseAndClose closes the source last, so that even after a kill the target and its replicas have its writes.
func (r *round) pauseAndClose(ctx context.Context, f *fence.Fence, replicas target.Replicas, start time.Time, limit time.Duration) (err error) {
	// The last tenth of the limit is kept for ending the pause.
	deadline := start.Add(limit - limit/10)
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	doing := "pausing the source"
	defer func() {
		if err != nil && !time.Now().Before(deadline) {
			err = fmt.Errorf("it did not fit in a pause of %v, which ran out while %s; --max-pause sets the limit", limit, doing)
		}
	}()
	if err := f.Pause(ctx, limit); err != nil {
		return err
	}
	doing = "copying the last changes"
	before, err := r.settle(ctx)
	if err != nil {
		return err
	}
	if r.leftOutCount() > r.leftOutWhenAsked {
		return errors.New("a database that is left out has got keys meanwhile")
	}
	doing = "waiting for the cluster's replicas"
	if err := errors.Join(r.confirmTarget(ctx, replicas), ctx.Err()); err != nil {
		return err
	}
	doing = "closing the source"
	if err := f.Close(ctx); err != nil {
		return err
	}
	if err = r.requireQuiet(ctx, before); errors.Is(err, errWritten) {
		return errors.New("the source took a write during the pause")
	}
	return cmp.Or(err, r.mirror.From.Confirm(ctx))
}

// question asks whether to cut over. It outlives a failed round, since two prompts cannot read one terminal.
type question struct {
	answer chan error // nil unless it is open
	cancel context.CancelFunc
}

// ask returns nil if the operator agrees, or if there is nobody to ask.
func (r *round) ask(ctx context.Context, manual bool) error {
	if !r.Attended {
		return nil
	}
	q := &r.question
	if q.answer == nil {
		asking, cancel := context.WithCancel(context.WithoutCancel(ctx))
		answer := make(chan error, 1)
		q.answer, q.cancel = answer, cancel
		go func() { answer <- r.observer.Ask(asking, manual) }()
	}
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case err := <-q.answer:
		q.cancel()
		q.answer, r.declined = nil, err != nil
		return err
	}
}

func (q *question) withdraw() {
	if q.answer != nil {
		q.cancel()
		_ = <-q.answer //nolint:staticcheck // The answer no longer matters.
		q.answer = nil
	}
}

const stillWritten = "the source is still being written to; rcm finishes once that has stopped"

// awaitOperator is the cutover of a source that cannot be paused and closed.
func (r *round) awaitOperator(ctx context.Context) error {
	quietTime := time.Second
	if !r.Attended { // no operator confirms that the writers have stopped
		quietTime = 5 * time.Second
		r.observer.note(fmt.Sprintf("Finishing once the source has had no write for %v.", quietTime))
	}
	ctx, cancel := r.limitWait(ctx, 2*quietTime, errWritten)
	defer cancel()
	// From here on only settle copies the streams, so that a later difference shows a consumer.
	r.streams.held.Store(true)
	defer r.streams.held.Store(false)
	for {
		if err := r.awaitQuiet(ctx, quietTime); err != nil {
			return err
		}
		replicas, before, err := r.settleUnpaused(ctx)
		if err != nil {
			return err
		}
		if err := r.confirmTarget(ctx, replicas); err != nil {
			return err
		}
		err = r.requireQuietGroups(ctx, before, quietTime)
		if err = cmp.Or(err, r.requireQuiet(ctx, before)); !errors.Is(err, errWritten) {
			return cmp.Or(err, r.mirror.From.Confirm(ctx))
		}
		r.warnOnce(stillWritten)
	}
}

// requireQuietGroups fails if a consumer group changes within the quiet time. It compares the
// streams, and so is used only on a source that hides its commandstats.
func (r *round) requireQuietGroups(ctx context.Context, last activity, quietTime time.Duration) error {
	scan := r.streams.scan(r.mirror.ScanSource)
	if last.unreported.Counted || scan == nil {
		return nil
	}
	if err := poll.Sleep(ctx, quietTime); err != nil {
		return err
	}
	found, err := r.mirror.FirstDifference(ctx, scan, func(d copier.Item) bool { return d.Stream })
	if found != nil {
		return errWritten
	}
	return err
}

func (r *round) awaitQuiet(ctx context.Context, quietTime time.Duration) error {
	var last activity
	var lastWrite time.Time
	return poll.Schedule{Interval: 100 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		now, _, err := r.read(ctx)
		if lastWrite.IsZero() || now.wroteSince(last) {
			if lastWrite = time.Now(); r.Attended && waited > quietTime {
				r.warnOnce(stillWritten)
			}
		}
		last = now
		return err == nil && time.Since(lastWrite) < quietTime, err
	})
}
