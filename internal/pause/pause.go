// Package pause sleeps in a way that a signal can cut short.
package pause

import (
	"context"
	"time"
)

// For waits for a while, or returns the cause with which ctx ends first.
func For(ctx context.Context, duration time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(duration):
		return nil
	}
}
