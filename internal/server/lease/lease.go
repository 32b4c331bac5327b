// Package lease lets the lock of a dead holder lapse. A holder names each of its subscriptions
// with a term, and sends heartbeats on it. A rival may close those that have been idle for the
// whole term. The holder stops well before that, after two thirds of it without replies.
package lease

import (
	"cmp"
	"context"
	"sync"
	"time"
)

const defaultTerm = 45 * time.Second

type termKey struct{}

// WithTerm lets a test shorten the term of a lock that is taken with the returned context.
func WithTerm(ctx context.Context, term time.Duration) context.Context {
	return context.WithValue(ctx, termKey{}, term)
}

// Lease is the holder's record of its heartbeats. It is safe for concurrent use.
type Lease struct {
	Term time.Duration

	mu sync.Mutex
	// answered holds, for each open subscription, when the last heartbeat with a reply was sent.
	answered map[int]time.Time
	expired  bool
}

// New returns a lease without subscriptions.
func New(ctx context.Context) *Lease {
	term, _ := ctx.Value(termKey{}).(time.Duration)
	return &Lease{Term: cmp.Or(term, defaultTerm), answered: map[int]time.Time{}}
}

// Interval is the time between heartbeats.
func (l *Lease) Interval() time.Duration { return l.Term / 15 }

// Renew records a reply on a subscription, to a command that was sent at the given time.
func (l *Lease) Renew(subscription int, sent time.Time) {
	l.update(func() { l.answered[subscription] = sent })
}

// Drop forgets a subscription that has been closed, and returns how many are left.
func (l *Lease) Drop(subscription int) (left int) {
	l.update(func() {
		delete(l.answered, subscription)
		left = len(l.answered)
	})
	return left
}

// Revoke makes the lease expire now.
func (l *Lease) Revoke() { l.update(func() { l.expired = true }) }

// Expired reports whether, now or earlier, half of the subscriptions had no reply for two thirds
// of the term. A nil lease does not expire.
func (l *Lease) Expired() (expired bool) {
	if l != nil {
		l.update(func() { expired = l.expired })
	}
	return expired
}

// update checks for expiry before it makes a change. Otherwise a holder that was frozen would
// renew its lease with the old replies that it reads on waking.
func (l *Lease) update(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now, silent := time.Now(), 0
	for _, sent := range l.answered {
		// The monotonic clock stops while a machine is suspended, so the wall clock counts too.
		if max(now.Sub(sent), now.Round(0).Sub(sent)) > l.Term*2/3 {
			silent++
		}
	}
	// One silent node of two is not enough: it is more likely restarting than cut off.
	l.expired = l.expired || silent >= min(2, len(l.answered)) && silent > 0 && 2*silent >= len(l.answered)
	change()
}
