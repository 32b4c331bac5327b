// Package lease lets the lock of a dead holder lapse. A holder names each of its subscriptions
// with a term, and sends heartbeats on it. A rival may close those that have been idle for the
// whole term. The holder stops well before that, after two thirds of it without replies.
package lease

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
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

// Claim is what the client name of a subscription to the lock says.
type Claim struct {
	// Owner is the name of the holder's other connections.
	Owner, Status string
	Term          time.Duration
}

var claimName = regexp.MustCompile(`^rcm:lock/(.*)/([^/]*)/(\d{1,6})s$`)

// Name is the client name, such as "rcm:lock/OWNER/STATUS/45s".
func (c Claim) Name() string {
	return fmt.Sprintf("rcm:lock/%s/%s/%ds", c.Owner, c.Status, c.Term/time.Second)
}

// Client is a line of CLIENT LIST.
type Client struct {
	ID, Address, Name string
	Idle              time.Duration
	Subscribed        bool
	Tracks            bool   // it receives invalidations, or has just turned them off
	Claim             *Claim // nil unless it is rcm's subscription to the lock
}

// ParseClients reads the reply to CLIENT LIST.
func ParseClients(list string) (clients []Client) {
	for line := range strings.Lines(list) {
		fields := map[string]string{}
		for field := range strings.FieldsSeq(line) {
			name, value, _ := strings.Cut(field, "=")
			fields[name] = value
		}
		client := Client{ID: fields["id"], Address: fields["addr"], Name: fields["name"], Idle: seconds(fields["idle"]), Subscribed: fields["sub"] != "0"}
		client.Tracks = strings.Contains(fields["flags"], "t") || strings.HasPrefix(fields["cmd"], "client")
		if parts := claimName.FindStringSubmatch(client.Name); parts != nil && client.Subscribed {
			client.Claim = &Claim{parts[1], parts[2], seconds(parts[3])}
		}
		clients = append(clients, client)
	}
	return clients
}

func seconds(digits string) time.Duration {
	n, _ := strconv.Atoi(digits) // a missing field counts as 0
	return time.Duration(n) * time.Second
}

// Lapsed reports whether it is a claim that has had no heartbeat for its term.
func (c Client) Lapsed() bool { return c.Claim != nil && c.Idle > c.Claim.Term }

// LeftBy reports whether it is another connection of a holder whose claim has lapsed. Programs
// that use the Go API may share a name, so one that is in use, or awaits messages, does not count.
func (c Client) LeftBy(lapsed Claim) bool {
	return c.Name != "" && c.Name == lapsed.Owner && (!c.Subscribed || c.Tracks) && c.Idle > lapsed.Term/3
}
