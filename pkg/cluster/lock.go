package cluster

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/support/poll"
)

// LockChannel is the Pub/Sub channel to which the holder of the lock subscribes.
const LockChannel = "rcm:lock"

const (
	lockNodes    = 16
	lockAttempts = 4
	relockPause  = time.Second
)

var (
	// ErrLocked means that another process holds the cluster's lock.
	ErrLocked = errors.New("another rcm is changing this cluster")
	// ErrLockLost is the cause with which a holder's context ends.
	ErrLockLost = errors.New("the lock on the cluster was lost, so another rcm may have started")
)

// Lock makes this process the only one that changes the cluster, among those
// that call Lock. It returns a context that ends with [ErrLockLost] if the lock
// is lost, and a function that releases it. Observe again before planning. If
// any of the nodes denies or lacks Pub/Sub, the error is [Unavailable].
//
// The lock is a subscription to one channel, on the reachable nodes with the
// lowest IDs. It writes no key and ends with the process. A rival needs all of
// those nodes to be free, so the lock holds while any subscription does.
//
// If the holder is frozen or cut off, the lock lapses after 45 seconds, and the
// next Lock closes that holder's connections. After 30 seconds the holder has
// stopped: until it releases the lock, its client fails every command with
// [ErrLockLost].
func (c *Client) Lock(ctx context.Context, snapshot *Snapshot) (held context.Context, release func(), err error) {
	held, _, release, err = c.LockWithStatus(ctx, snapshot)
	return held, release, err
}

// LockWithStatus is [Client.Lock] for a holder that tells others what it is doing. CLIENT LIST
// shows each subscription with the name "rcm:lock/NAME/STATUS/45s", where NAME is [Options.Name].
// A status cannot have spaces or slashes. setStatus does not wait, and has no effect on Redis 5.
func (c *Client) LockWithStatus(ctx context.Context, snapshot *Snapshot) (held context.Context, setStatus func(string), release func(), err error) {
	nodes, tenure := LockNodes(snapshot), lease.New(ctx)
	claims, err := c.claimAll(ctx, nodes, tenure)
	// Two processes that start together both fail. A random pause lets one of them win the retry.
	for attempt := 1; errors.Is(err, ErrLocked) && attempt < lockAttempts; attempt++ {
		_ = poll.Sleep(ctx, 10*time.Millisecond+rand.N(50*time.Millisecond)) //nolint:gosec // jitter needs no secrecy
		if err = c.endLapsedLock(ctx, snapshot); err == nil {
			claims, err = c.claimAll(ctx, nodes, tenure)
		}
	}
	if err != nil {
		return nil, nil, nil, err
	}
	for i, claim := range claims {
		if claim.err == nil {
			tenure.Renew(i, claim.sent)
		}
	}
	c.pool.lease.Store(tenure)

	// The lock outlives ctx, so that it covers the steps that finish after an interrupt.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	held, lose := context.WithCancelCause(ctx)
	var keepers sync.WaitGroup
	keepers.Go(func() {
		for !tenure.Expired() {
			if poll.Sleep(life, tenure.Interval()) != nil {
				return
			}
		}
		lose(ErrLockLost)
		end()
	})
	statuses := make([]chan string, len(claims))
	for i, claim := range claims {
		statuses[i] = make(chan string, 1)
		keepers.Go(func() {
			for {
				if claim.err == nil {
					claim.hold(life, statuses[i], func(sent time.Time) { tenure.Renew(i, sent) })
					if tenure.Drop(i) == 0 && life.Err() == nil {
						lose(ErrLockLost)
					}
				}
				if poll.Sleep(life, relockPause) != nil {
					return
				}
				switch claim = newClaim(life, claim.conn, tenure); {
				case claim.err == nil:
					tenure.Renew(i, claim.sent)
				case errors.Is(claim.err, ErrLocked) && errors.Is(context.Cause(held), ErrLockLost):
					tenure.Revoke() // a rival has started, so not even a step that is under way may finish
				}
			}
		})
	}
	setStatus = func(status string) {
		for _, latest := range statuses {
			select {
			case <-latest: // replace a status that a slow node has not been sent yet
			default:
			}
			select {
			case latest <- status:
			default:
			}
		}
	}
	return held, setStatus, func() {
		end()
		keepers.Wait()
		lose(nil)
		c.pool.lease.CompareAndSwap(tenure, nil)
	}, nil
}

// LockNodes returns the nodes on which the lock is taken.
func LockNodes(snapshot *Snapshot) []*Node {
	nodes := snapshot.Reachable()
	slices.SortFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes[:min(len(nodes), lockNodes)]
}
