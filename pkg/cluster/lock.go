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
	held, _, release, err = c.LockWithStatus(ctx, snapshot)
	return held, release, err
}

// LockWithStatus is [Client.Lock] for a holder that tells others what it is doing. CLIENT LIST
// shows each subscription with the name "rcm:lock/NAME/STATUS", where NAME is [Options.Name].
// A status cannot have spaces. setStatus does not wait, and has no effect on Redis 5.
func (c *Client) LockWithStatus(ctx context.Context, snapshot *Snapshot) (held context.Context, setStatus func(string), release func(), err error) {
	nodes := LockNodes(snapshot)
	claims, err := c.claimAll(ctx, nodes)
	// Two that start together both step back; chance then lets one go first.
	for attempt := 1; errors.Is(err, ErrLocked) && attempt < lockAttempts; attempt++ {
		_ = poll.Sleep(ctx, 10*time.Millisecond+rand.N(50*time.Millisecond)) //nolint:gosec // jitter needs no secrecy
		claims, err = c.claimAll(ctx, nodes)
	}
	if err != nil {
		return nil, nil, nil, err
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
	statuses := make([]chan string, len(claims))
	for i, claim := range claims {
		statuses[i] = make(chan string, 1)
		keepers.Go(func() {
			for {
				if claim.err == nil {
					claim.hold(life, statuses[i])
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
	setStatus = func(status string) {
		for _, latest := range statuses {
			select {
			case <-latest: // a node that is slow gets only the last one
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
	}, nil
}

// LockNodes returns the nodes on which the lock is taken.
func LockNodes(snapshot *Snapshot) []*Node {
	nodes := snapshot.Reachable()
	slices.SortFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.ID, b.ID) })
	return nodes[:min(len(nodes), lockNodes)]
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
	// Only under RESP3 may a subscriber send other commands, such as a new name.
	socket, err := conn.takeOver(ctx, func(error) bool { return false },
		Command{"HELLO", "3"}, Command{"CLIENT", "SETNAME", lockName(conn, "")}, Command{"SUBSCRIBE", LockChannel})
	if err == nil {
		if err = expect(1); err != nil {
			_ = socket.Close() // closing is the release
		}
	}
	return claim{conn, socket, err}
}

func lockName(conn Conn, status string) string {
	return LockChannel + "/" + conn.client.options.Name + "/" + status
}

// hold returns when the subscription or ctx ends.
func (c claim) hold(ctx context.Context, statuses <-chan string) {
	ctx, end := context.WithCancel(ctx)
	var writer sync.WaitGroup
	defer writer.Wait()
	defer end()
	release := func() { _ = c.socket.Close() }
	defer release()
	defer context.AfterFunc(ctx, release)()
	writer.Go(func() {
		for {
			select {
			case status := <-statuses:
				name := lockName(c.conn, status)
				fmt.Fprintf(c.socket, "*3\r\n$6\r\nCLIENT\r\n$7\r\nSETNAME\r\n$%d\r\n%s\r\n", len(name), name) // the reader sees a failure too
			case <-ctx.Done():
				return
			}
		}
	})
	_, _ = io.Copy(io.Discard, c.socket) // any end of the stream is the end of the claim
}
