package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/internal/transfer/copier"
)

// unattendedQuietTime is how long a source that cannot be closed must go without a write,
// when no operator is there to confirm that the writers have stopped.
const unattendedQuietTime = 5 * time.Second

const stillWritten = "the source is still being written to; rcm finishes once that has stopped"

// awaitOperator is the cutover of a source that cannot be paused and closed.
func (r *round) awaitOperator(ctx context.Context) error {
	quietTime := time.Second
	if r.observer.Ask == nil {
		quietTime = unattendedQuietTime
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
			if lastWrite = time.Now(); r.observer.Ask != nil && waited > quietTime {
				r.warnOnce(stillWritten)
			}
		}
		last = now
		return err == nil && time.Since(lastWrite) < quietTime, err
	})
}
