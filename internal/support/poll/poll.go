// Package poll waits for a condition: it asks, sleeps, and asks again.
package poll

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// Schedule says how often to ask, and for how long.
type Schedule struct {
	Interval time.Duration
	// MaxInterval, if set, lets the sleep grow to a fiftieth of the time waited so far.
	MaxInterval time.Duration
	// Gentle sleeps at least as long as the last attempt took, up to MaxInterval.
	Gentle bool
	// Timeout, if set, ends the attempts. Without it, the attempt must have a deadline of its own.
	Timeout time.Duration
}

// Retry repeats try while it asks to, and returns its last error, or the cause if ctx ends during a sleep.
func (s Schedule) Retry(ctx context.Context, try func(waited time.Duration) (again bool, err error)) error {
	for start := time.Now(); ; {
		began := time.Now()
		again, err := try(began.Sub(start))
		switch expired := s.Timeout > 0 && time.Since(start) > s.Timeout; {
		case !again, expired && err == nil:
			return err
		case expired:
			return fmt.Errorf("%w (after trying for %v)", err, s.Timeout)
		}
		if err := Sleep(ctx, s.interval(time.Since(start), time.Since(began))); err != nil {
			return err
		}
	}
}

// While repeats a question until its answer is no or the time is up. It fails only if ctx ends.
func (s Schedule) While(ctx context.Context, ask func() bool) error {
	return s.Retry(ctx, func(time.Duration) (bool, error) { return ask(), nil })
}

func (s Schedule) interval(waited, lastAttempt time.Duration) time.Duration {
	grown := waited / 50
	if s.Gentle {
		grown = max(grown, lastAttempt)
	}
	return max(s.Interval, min(grown, s.MaxInterval))
}

// Sleep waits for a while, or returns the cause with which ctx ends first.
func Sleep(ctx context.Context, duration time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(duration):
		return nil
	}
}

// Read runs a read that nothing can interrupt, and abandons it when ctx ends.
func Read[Value any](ctx context.Context, read func() (Value, error)) (none Value, _ error) {
	var value Value
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = read()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// Every calls act at each interval, on another goroutine. stop waits for a call that is under way.
func Every(interval time.Duration, act func()) (stop func()) {
	quit := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for tick := time.Tick(interval); ; {
			select {
			case <-tick:
				act()
			case <-quit:
				return
			}
		}
	})
	return func() {
		close(quit)
		running.Wait()
	}
}
