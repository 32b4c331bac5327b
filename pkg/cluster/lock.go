package cluster

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/poll"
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
// the user may not use Pub/Sub, the error is [Unavailable].
//
// The lock is a subscription to one channel, on the reachable nodes with the
// lowest IDs. It writes no key and ends with the process. A rival needs all of
// those nodes to be free, so the lock holds while any subscription does.
func (c *Client) Lock(ctx context.Context, snapshot *Snapshot) (held context.Context, release func(), err error) {
	nodes := snapshot.Reachable()
	slices.SortFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.ID, b.ID) })
	nodes = nodes[:min(len(nodes), lockNodes)]

	claims, err := c.claimAll(ctx, nodes)
	// Two that start together both step back; chance then lets one go first.
	for attempt := 1; errors.Is(err, ErrLocked) && attempt < lockAttempts; attempt++ {
		_ = poll.Sleep(ctx, 10*time.Millisecond+rand.N(50*time.Millisecond)) //nolint:gosec // jitter needs no secrecy
		claims, err = c.claimAll(ctx, nodes)
	}
	if err != nil {
		return nil, nil, err
	}

	// The lock outlives ctx, so that it covers the steps that finish after an interrupt.
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	held, lose := context.WithCancelCause(ctx)
	var live atomic.Int32
	var keepers sync.WaitGroup
	for _, claim := range claims {
		if claim.err == nil {
			live.Add(1)
		}
	}
	for _, claim := range claims {
		keepers.Go(func() {
			for {
				if claim.err == nil {
					claim.hold(life)
					if live.Add(-1) == 0 && life.Err() == nil {
						lose(ErrLockLost)
					}
				}
				if poll.Sleep(life, relockPause) != nil {
					return
				}
				if claim = newClaim(life, claim.conn); claim.err == nil {
					live.Add(1)
				}
			}
		})
	}
	return held, func() {
		end()
		keepers.Wait()
		lose(nil)
	}, nil
}

// claim is the lock's subscription on one node, or the failure to get it.
type claim struct {
	conn   Conn
	socket net.Conn
	err    error
}

func (c *Client) claimAll(ctx context.Context, nodes []*Node) ([]claim, error) {
	claims := AskAll(nodes, func(n *Node) claim { return newClaim(ctx, c.Conn(n)) })
	var failure error
	granted := 0
	for _, claim := range claims {
		if claim.err == nil {
			granted++
		} else if !errors.Is(failure, ErrLocked) {
			failure = claim.err
		}
	}
	if granted > 0 && !errors.Is(failure, ErrLocked) {
		return claims, nil
	}
	for _, claim := range claims {
		if claim.err == nil {
			_ = claim.socket.Close() // closing is the release
		}
	}
	if errors.Is(failure, ErrLocked) {
		return nil, failure
	}
	return nil, fmt.Errorf("cannot lock the cluster: %w", failure)
}

func newClaim(ctx context.Context, conn Conn) claim {
	expect := func(subscribers int64) error {
		reply := conn.Do(ctx, "PUBSUB", "NUMSUB", LockChannel)
		if reply.Err == nil && reply.Fields()[LockChannel].Int() != subscribers {
			return ErrLocked
		}
		return reply.Err
	}
	if err := expect(0); err != nil {
		return claim{conn: conn, err: err}
	}
	socket, err := conn.takeOver(ctx, Command{"SUBSCRIBE", LockChannel}, func(error) bool { return false })
	if err == nil {
		if err = expect(1); err != nil {
			_ = socket.Close() // closing is the release
		}
	}
	return claim{conn, socket, err}
}

// hold returns when the subscription or ctx ends.
func (c claim) hold(ctx context.Context) {
	release := func() { _ = c.socket.Close() }
	defer release()
	defer context.AfterFunc(ctx, release)()
	_, _ = io.Copy(io.Discard, c.socket) // any end of the stream is the end of the claim
}
