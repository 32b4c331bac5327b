package poll

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestSleepsGrowWithinTheirBounds(t *testing.T) {
	const ms = time.Millisecond
	for _, test := range []struct {
		schedule                  Schedule
		waited, lastAttempt, want time.Duration
	}{
		{Schedule{Interval: 5 * ms}, time.Hour, time.Second, 5 * ms},
		{Schedule{Interval: 5 * ms, MaxInterval: time.Second}, 0, 80 * ms, 5 * ms},
		{Schedule{Interval: 5 * ms, MaxInterval: time.Second}, time.Second, 80 * ms, 20 * ms},
		{Schedule{Interval: 5 * ms, MaxInterval: time.Second}, time.Hour, 0, time.Second},
		{Schedule{Interval: 5 * ms, MaxInterval: time.Second, Gentle: true}, 0, 80 * ms, 80 * ms},
	} {
		if got := test.schedule.interval(test.waited, test.lastAttempt); got != test.want {
			t.Errorf("%+v: the sleep is %v", test, got)
		}
	}
}

func TestRetryEndsWithTheAttemptTheTimeoutOrTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		schedule, notYet, stopped := Schedule{Interval: time.Second, Timeout: 2 * time.Second}, errors.New("not yet"), errors.New("stopped")
		var times []time.Duration
		always := func(waited time.Duration) (bool, error) {
			times = append(times, waited/time.Second)
			return true, notYet
		}
		if err := schedule.Retry(t.Context(), always); !errors.Is(err, notYet) || !slices.Equal(times, []time.Duration{0, 1, 2, 3}) {
			t.Errorf("after attempts at seconds %d, the error is %v", times, err)
		}
		if err := schedule.Retry(t.Context(), func(waited time.Duration) (bool, error) { return waited == 0, nil }); err != nil {
			t.Errorf("a second attempt that worked gave %v", err)
		}
		if err := schedule.While(t.Context(), func() bool { return true }); err != nil {
			t.Errorf("the timeout of While gave %v", err)
		}
		ctx, stop := context.WithCancelCause(t.Context())
		stop(stopped)
		if err := schedule.Retry(ctx, always); !errors.Is(err, stopped) {
			t.Errorf("an ended context gave %v", err)
		}
	})
}
