package migrate

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"
)

const (
	// One source writes its keys while the target loads another's.
	burstsAtOnce = 2
	wholeTurn    = 1 << 10
)

// burstLimiter limits the bursts that are on their way to one target. It loads one at a time,
// and a source that waits for it serves nobody and keeps its slot open.
type burstLimiter struct{ shares *semaphore.Weighted }

func newBurstLimiter() burstLimiter {
	return burstLimiter{semaphore.NewWeighted(burstsAtOnce * wholeTurn)}
}

// take waits for a turn, unless ctx ends. On a slow link a burst mostly waits for the
// network, so it takes only a part of one.
func (t burstLimiter) take(ctx context.Context, roundTrip time.Duration, alone bool) (release func(), taken bool) {
	share := max(wholeTurn/int64(1+roundTrip/time.Millisecond), 1)
	if alone {
		share = burstsAtOnce * wholeTurn
	}
	return func() { t.shares.Release(share) }, t.shares.Acquire(ctx, share) == nil
}
