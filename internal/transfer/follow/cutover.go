package follow

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/internal/poll"
	"github.com/rcm-cli/rcm/internal/transfer"
	"github.com/rcm-cli/rcm/internal/transfer/fence"
)

const (
	// After a failed attempt the application gets a rest, which doubles each time.
	firstRest, longestRest = 2 * time.Second, 5 * time.Minute

	// QuietTime is how long a source that cannot be closed must go without a write, if nobody
	// is there to say that the writers have stopped.
	QuietTime = 5 * time.Second
)

// cutOver tries until it has succeeded.
func (r *round) cutOver(ctx context.Context) error {
	if err := requireMasters(r.mirror.From); err != nil {
		return err
	}
	limit := r.Pause
	for rest := firstRest; ; rest = min(2*rest, longestRest) {
		if err := r.problems(); err != nil {
			r.report.Unequal = "see the list of problems"
			return finalError{fmt.Errorf("no cutover, and the source still takes writes: %w", err)}
		}
		f, err := fence.Prepare(ctx, r.mirror.From.Servers, r.timeout())
		if err != nil {
			return err
		}
		manual := f.Denied != nil
		if !manual && (limit == 0 || r.rescans.Load() > 0) { // other Sentinels may watch a new master
			if limit, err = r.longestPause(ctx, r.mirror.From); err != nil {
				return err
			}
		}
		if err := r.question.ask(ctx, r.observer, manual); err != nil {
			return err
		}
		if manual {
			err = r.awaitOperator(ctx)
		} else {
			err = r.attempt(ctx, f, limit)
		}
		switch {
		case err == nil:
			r.report.CutOver, r.report.Unequal = true, ""
			return nil
		case ctx.Err() != nil || errors.Is(err, errLeftClosed):
			return err
		}
		r.observer.Warn(fmt.Sprintf("no cutover: %v. The source takes writes, and rcm goes on following; the next attempt is in %v", err, rest))
		if err := poll.Sleep(ctx, rest); err != nil {
			return err
		}
	}
}

var errLeftClosed = errors.New("the source may still refuse writes")

// attempt pauses the source's writes once the target is close behind.
func (r *round) attempt(ctx context.Context, f *fence.Fence, limit time.Duration) error {
	replicas, err := r.mirror.Replicas(ctx)
	if err != nil {
		return err
	}
	if err := replicas.CatchUp(ctx); err != nil {
		return err
	}
	if err := r.drain(ctx, smallKeys); err != nil {
		return err
	}
	if lag := r.backlog.Stats().SmallAge; lag > max(limit/2, 100*time.Millisecond) {
		return fmt.Errorf("the cluster is %s behind, too far for a pause of %v", phrase.Duration(lag), limit)
	}
	reopen := r.spell(f.ReopenCommands())
	r.observer.Note(fmt.Sprintf("Pausing writes for at most %v. If rcm is killed and leaves the source closed, this reopens it: %s", limit, strings.Join(reopen, "; ")))

	start := time.Now()
	closed, err := r.pauseAndClose(ctx, f, replicas, start, limit)
	if err != nil && closed {
		// This comes before the pause ends, so that the waiting writes succeed.
		if reopenErr := f.Reopen(ctx); reopenErr != nil {
			r.report.Reopen = reopen
			err = finalError{fmt.Errorf("no cutover: %w; %w (%w); reopen it with: %s", err, errLeftClosed, reopenErr, strings.Join(reopen, "; "))}
		}
	}
	pause := limit // if the servers have to end it themselves
	if f.Unpause(ctx) == nil {
		pause = time.Since(start)
	}
	if err == nil {
		r.report.Pause, r.report.Reopen = pause, reopen
	}
	return err
}

// pauseAndClose closes the source last, so that a closed source always has all its writes on
// the target and its replicas, wherever rcm is killed.
func (r *round) pauseAndClose(ctx context.Context, f *fence.Fence, replicas transfer.Replicas, start time.Time, limit time.Duration) (closed bool, err error) {
	// The rest of the time is for ending the pause.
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
		return false, err
	}
	doing = "copying the last changes"
	before, err := r.settle(ctx)
	if err != nil {
		return false, err
	}
	doing = "waiting for the cluster's replicas"
	if err := errors.Join(r.confirmTarget(replicas)(ctx), ctx.Err()); err != nil {
		return false, err
	}
	doing = "closing the source"
	if err := f.Close(ctx); err != nil {
		return true, err
	}
	if err = r.requireQuiet(before)(ctx); errors.Is(err, errWritten) {
		err = errors.New("the source took a write during the pause")
	}
	return true, err
}

// awaitOperator is the cutover of a source that cannot be paused and closed.
func (r *round) awaitOperator(ctx context.Context) error {
	quietTime := time.Second
	if r.observer.Ask == nil {
		quietTime = QuietTime
		r.observer.Alert(fmt.Sprintf("stop the source's writers now; rcm finishes once it has seen no write for %v", quietTime))
	}
	for {
		if err := r.awaitQuiet(ctx, quietTime); err != nil {
			return err
		}
		replicas, err := r.mirror.Replicas(ctx)
		if err != nil {
			return err
		}
		before, err := r.settle(ctx)
		if err != nil {
			return err
		}
		if err := r.confirmTarget(replicas)(ctx); err != nil {
			return err
		}
		if err := r.requireQuiet(before)(ctx); !errors.Is(err, errWritten) {
			return err
		}
	}
}

func (r *round) awaitQuiet(ctx context.Context, quietTime time.Duration) error {
	var last activity
	var lastWrite time.Time
	return poll.Schedule{Interval: 100 * time.Millisecond}.Retry(ctx, func(waited time.Duration) (bool, error) {
		now, _, err := r.read(ctx)
		if lastWrite.IsZero() || now.wroteSince(last) {
			if lastWrite = time.Now(); r.observer.Ask != nil && waited > quietTime {
				r.warnOnce("the source is still being written to; rcm finishes once that has stopped")
			}
		}
		last = now
		return err == nil && time.Since(lastWrite) < quietTime, err
	})
}
