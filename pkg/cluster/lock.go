package cluster

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/server/lease"
	"github.com/rcm-cli/rcm/internal/support/list"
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
				switch claim = newClaim(life, c.Conn(c.lastSeen(nodes[i])), tenure); { // it may have restarted at another IP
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

// claim is the lock's subscription on one node, or the failure to get it.
type claim struct {
	conn   Conn
	lease  *lease.Lease
	sent   time.Time // of SUBSCRIBE
	socket net.Conn
	err    error
}

// claimAll subscribes on the nodes. It succeeds even if some have just become unreachable, but not
// if one refuses the commands: a rival with other rights could hold the lock on that node alone.
func (c *Client) claimAll(ctx context.Context, nodes []*Node, tenure *lease.Lease) ([]claim, error) {
	claims := AskAll(nodes, func(n *Node) claim { return newClaim(ctx, c.Conn(n), tenure) })
	failures := list.Map(claims, func(c claim) error { return c.err })
	locked, _ := list.Find(failures, func(err error) bool { return errors.Is(err, ErrLocked) })
	denied, _ := list.Find(failures, func(err error) bool { return Refused(err, "NOPERM") })
	lacking, _ := list.Find(failures, Unavailable)
	if cmp.Or(locked, denied, lacking) == nil && slices.Contains(failures, nil) {
		return claims, nil
	}
	for _, claim := range claims {
		if claim.err == nil {
			_ = claim.socket.Close() // closing is the release
		}
	}
	return nil, cmp.Or(locked, fmt.Errorf("cannot lock the cluster: %w", cmp.Or(denied, lacking, cmp.Or(failures...))))
}

func newClaim(ctx context.Context, conn Conn, tenure *lease.Lease) claim {
	c := claim{conn: conn, lease: tenure}
	expect := func(subscribers int64) error {
		reply := conn.Do(ctx, "PUBSUB", "NUMSUB", LockChannel)
		if reply.Err == nil && reply.Fields()[LockChannel].Int() != subscribers {
			return ErrLocked
		}
		return reply.Err
	}
	counting := expect(0)
	if c.err = counting; c.err != nil && !Refused(c.err, "NOPERM") { // after a denial, SUBSCRIBE shows what else is missing
		return c
	}
	// Only under RESP3 may a subscriber send other commands, such as a new name. Redis 5 has no HELLO.
	c.sent = time.Now()
	socket, subscribing := conn.takeOver(ctx, func(error) bool { return false },
		Command{"HELLO", "3", "SETNAME", c.name("")}, Command{"CLIENT", "SETNAME", c.name("")}, Command{"SUBSCRIBE", LockChannel})
	if c.socket, c.err = socket, withMissingRules(counting, subscribing); c.err == nil {
		c.err = expect(1)
	}
	if c.err != nil && socket != nil {
		_ = socket.Close() // closing is the release
	}
	return c
}

// withMissingRules returns the failure of PUBSUB NUMSUB or of SUBSCRIBE, with the ACL rules that both need.
func withMissingRules(counting, subscribing error) error {
	var rules []string
	if Refused(subscribing, "NOPERM") { // a server that denies the command does not say whether it allows the channel
		if rules = append(rules, "&"+LockChannel); Refused(subscribing, "to run") {
			rules = append(rules, "+subscribe")
		}
	}
	if counting != nil {
		rules = append(rules, "+pubsub|numsub")
	}
	if rules == nil {
		return subscribing
	}
	return fmt.Errorf("%w; add the ACL rules %s to the user on every node", cmp.Or(counting, subscribing), strings.Join(rules, " "))
}

func (c claim) name(status string) string {
	return lease.Claim{Owner: c.conn.client.options.Name, Status: status, Term: c.lease.Term}.Name()
}

// hold sends heartbeats until the subscription or ctx ends. A heartbeat is CLIENT SETNAME with the
// latest status. A refusal counts as a reply, since it too resets the idle time in CLIENT LIST.
func (c claim) hold(ctx context.Context, statuses <-chan string, answered func(sent time.Time)) {
	ctx, end := context.WithCancel(ctx)
	var writer sync.WaitGroup
	defer writer.Wait()
	defer end()
	release := func() { _ = c.socket.Close() }
	defer release()
	defer context.AfterFunc(ctx, release)()
	unanswered := make(chan time.Time, 1)
	writer.Go(func() {
		for status := ""; ; {
			select {
			case status = <-statuses:
			case <-time.After(c.lease.Interval()):
			case <-ctx.Done():
			}
			select {
			case unanswered <- time.Now():
			case <-ctx.Done():
				return
			}
			name := c.name(status)
			fmt.Fprintf(c.socket, "*3\r\n$6\r\nCLIENT\r\n$7\r\nSETNAME\r\n$%d\r\n%s\r\n", len(name), name) // the reader sees a failure too
		}
	})
	for lines := bufio.NewScanner(c.socket); lines.Scan(); { // any end of the stream is the end of the claim
		if line := lines.Text(); len(unanswered) > 0 && (line == "+OK" || strings.HasPrefix(line, "-")) {
			answered(<-unanswered)
		}
	}
}

// endLapsedLock closes a holder's subscriptions, if no node has had a heartbeat for its term. It
// closes the holder's other connections too, so that a command that the network has held back
// cannot arrive under the next holder.
func (c *Client) endLapsedLock(ctx context.Context, snapshot *Snapshot) error {
	lapsed := c.lapsedClaims(ctx, LockNodes(snapshot))
	if lapsed == nil {
		return nil
	}
	failures := AskAll(snapshot.Reachable(), func(node *Node) error {
		clients := c.Conn(node).Do(ctx, "CLIENT", "LIST")
		var kills []Command
		for _, client := range lease.ParseClients(clients.Text()) {
			if client.Lapsed() || slices.ContainsFunc(lapsed, client.LeftBy) {
				kills = append(kills, Command{"CLIENT", "KILL", "ID", client.ID})
			}
		}
		return c.Conn(node).Pipeline(ctx, kills...).Err()
	})
	// After any other failure, the next attempt to lock shows what is left.
	if i := slices.IndexFunc(failures, Unavailable); i >= 0 {
		// The cause is not wrapped, since a caller would take it for a cluster without Pub/Sub.
		return fmt.Errorf("the lock of a dead rcm has lapsed, and ending it needs CLIENT KILL, or the ACL rule +client|kill: %s", failures[i].Error())
	}
	return nil
}

// lapsedClaims returns nil if any claim is alive, or if a node does not show its claims.
func (c *Client) lapsedClaims(ctx context.Context, nodes []*Node) (lapsed []lease.Claim) {
	for _, node := range nodes { // in turn, since the first usually has the answer and the list is costly
		clients := c.Conn(node).Do(ctx, "CLIENT", "LIST", "TYPE", "pubsub")
		if clients.Err != nil {
			return nil
		}
		for _, client := range lease.ParseClients(clients.Text()) {
			if client.Lapsed() {
				lapsed = append(lapsed, *client.Claim)
			} else if client.Claim != nil {
				return nil
			}
		}
	}
	return lapsed
}
