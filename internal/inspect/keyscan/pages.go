package keyscan

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// A server serves nobody else during a page. This many keys take it well under a millisecond.
	pageKeys        = 200
	unpacedPageKeys = 1000

	restPerWork  = 3
	shortestRest = time.Millisecond
	longestRest  = 250 * time.Millisecond
)

// pacedConn rests between round trips, and for longer when the server is slow to answer.
type pacedConn struct {
	conn    cluster.Conn
	unpaced bool
	// fastest estimates the network's latency. Only the time above it counts as the server's work.
	fastest time.Duration
	next    time.Time
}

// pipeline rests first. If ctx has ended, each reply has the cause as its error.
func (p *pacedConn) pipeline(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	if len(commands) == 0 || p.unpaced {
		return p.conn.Pipeline(ctx, commands...)
	}
	_ = poll.Sleep(ctx, time.Until(p.next)) // the replies carry its error
	start := time.Now()
	replies := p.conn.Pipeline(ctx, commands...)
	took := time.Since(start)
	if p.fastest == 0 || took < p.fastest {
		p.fastest = took
	}
	p.next = time.Now().Add(min(max(restPerWork*(took-p.fastest), shortestRest), longestRest))
	return replies
}

// A taker gets a page of keys, and can use the connection for them.
type taker func(*pacedConn, []Key) error

// pages scans each database of a master.
func (s *Scan) pages(ctx context.Context, master *cluster.Node, take taker) error {
	return s.eachDatabase(ctx, master, func(database int) error { return s.scanDatabase(ctx, master, database, take) })
}

func (s *Scan) eachDatabase(ctx context.Context, master *cluster.Node, visit func(database int) error) error {
	databases, err := s.Filter.databases(ctx, master, s.Client.Conn(master))
	return cmp.Or(err, list.Try(databases, visit))
}

func (s *Scan) scanDatabase(ctx context.Context, master *cluster.Node, database int, take taker) error {
	conn, count := &pacedConn{conn: s.Client.Conn(master).Database(database), unpaced: s.Unpaced}, int64(pageKeys)
	options, unwanted := s.Filter.ForScan()
	if s.Unpaced {
		count = unpacedPageKeys
	}
	if s.Filter.Type != "" {
		options = append(options, "TYPE", s.Filter.Type)
	}
	for cursor, more := "0", true; more; more = cursor != "0" {
		reply := conn.pipeline(ctx, slices.Concat(cluster.Command{"SCAN", cursor, "COUNT", fmt.Sprint(count)}, options))[0]
		page := reply.Items()
		switch {
		case compat.Is(reply.Err, compat.UnknownType): // another master may have the module
			s.typeRefusals.Add(1)
			return nil
		case reply.Err != nil:
			return reply.Err
		case len(page) != 2:
			return &cluster.CommandError{Node: master.Address, Command: "SCAN", Err: errors.New("the reply is not a cursor and keys")}
		}
		keys := s.keysAmong(slices.DeleteFunc(page[1].Strings(), unwanted), master, database)
		s.count(keys, count)
		if err := s.deliver(ctx, conn, keys, take); err != nil {
			return err
		}
		cursor = page[0].Text()
	}
	return nil
}

// keysAmong returns the names that belong to this pass, and counts the strays.
func (s *Scan) keysAmong(names []string, master *cluster.Node, database int) []Key {
	held, keys := heldBy(master), make([]Key, 0, len(names))
	for _, name := range names {
		switch slot := cluster.KeySlot(name); {
		case !s.wanted.Has(slot):
		case held.Has(slot):
			keys = append(keys, Key{name, database, master})
		default:
			s.strays.Add(1)
		}
	}
	return keys
}

// deliver splits a page that is more than the rate allows at once.
func (s *Scan) deliver(ctx context.Context, conn *pacedConn, keys []Key, take taker) error {
	for {
		n := min(len(keys), int(s.limiter.Burst()))
		err := s.limiter.Wait(ctx, int64(n))
		if err == nil {
			err = take(conn, keys[:n])
		}
		if keys = keys[n:]; err != nil || len(keys) == 0 {
			return err
		}
	}
}

// askEach sends a command for each key, and returns the replies in the same order. The reply
// is null for a key that has moved to another master, whose slot is then in doubt.
func (s *Scan) askEach(ctx context.Context, conn *pacedConn, keys []Key, command func(key string) cluster.Command) (cluster.Replies, error) {
	replies := conn.pipeline(ctx, list.Map(keys, func(key Key) cluster.Command { return command(key.Name) })...)
	for i, reply := range replies {
		if compat.Begins(reply.Err, compat.Moved, compat.Ask, compat.TryAgain) {
			replies[i] = cluster.Reply{}
			s.doubt(cluster.SlotsOf(cluster.KeySlot(keys[i].Name)))
		}
	}
	return replies, replies.Err()
}
