// Package poll waits: for a condition, by asking until it holds, or for a rate limit.
package poll

import (
	"context"
	"fmt"
	"math"
	"sync"
	"time"

	"golang.org/x/time/rate"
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

// Limiter limits the bytes that are sent in a second, unless it is nil. It is safe for concurrent use.
type Limiter rate.Limiter

// NewLimiter returns nil for a rate of 0. The limiter allows a tenth of a second's bytes at once.
func NewLimiter(bytesPerSecond int64) *Limiter {
	if bytesPerSecond == 0 {
		return nil
	}
	return (*Limiter)(rate.NewLimiter(rate.Limit(bytesPerSecond), int(max(bytesPerSecond/10, 1))))
}

// Rate returns the bytes a second of a limiter that is not nil.
func (l *Limiter) Rate() int64 { return int64((*rate.Limiter)(l).Limit()) }

// Burst returns the bytes that may be sent at once.
func (l *Limiter) Burst() int64 {
	if l == nil {
		return math.MaxInt32
	}
	return int64((*rate.Limiter)(l).Burst())
}

// Wait returns once so many bytes may be sent.
func (l *Limiter) Wait(ctx context.Context, bytes int64) error {
	for ; l != nil && bytes > 0; bytes -= l.Burst() {
		if (*rate.Limiter)(l).WaitN(ctx, int(min(bytes, l.Burst()))) != nil {
			return context.Cause(ctx)
		}
	}
	return nil
}
