// Package throttle limits the bytes that are sent in a second.
package throttle

import (
	"context"
	"math"

	"golang.org/x/time/rate"
)

// Limiter is safe for concurrent use. A nil Limiter has no limit.
type Limiter rate.Limiter

// New returns nil for a rate of 0. The limiter allows a tenth of a second's bytes at once.
func New(bytesPerSecond int64) *Limiter {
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
