package keyscan

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// A server serves nobody else while it works on a page. This many keys take it
	// well under a millisecond.
	pageKeys = 200

	restPerWork  = 3
	shortestRest = time.Millisecond
	longestRest  = 250 * time.Millisecond
)

// pacedConn rests between round trips, and for longer when the server is slow to answer.
type pacedConn struct {
	conn cluster.Conn
	// fastest estimates the network's latency. Only the time above it counts as the server's work.
	fastest time.Duration
	next    time.Time
}

// pipeline rests first. If ctx has ended, each reply has the cause as its error.
func (p *pacedConn) pipeline(ctx context.Context, commands ...cluster.Command) cluster.Replies {
	if len(commands) == 0 {
		return nil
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

// pages scans each database of a master. take can use the connection for the page's keys.
func (s *Scan) pages(ctx context.Context, master *cluster.Node, take func(*pacedConn, []Key) error) error {
	held, options := heldBy(master), s.Filter.scanOptions()
	for _, database := range s.Filter.databases(master) {
		conn := &pacedConn{conn: s.Client.Conn(master).Database(database)}
		for cursor, more := "0", true; more; more = cursor != "0" {
			reply := conn.pipeline(ctx, slices.Concat(cluster.Command{"SCAN", cursor}, options))[0]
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
			var keys []Key
			for _, name := range page[1].Strings() {
				if held.Has(cluster.KeySlot(name)) {
					keys = append(keys, Key{name, database, master})
				} else {
					s.strays.Add(1)
				}
			}
			if found := s.found.Add(int64(len(keys))); s.Progress != nil {
				s.Progress(found)
			}
			if err := take(conn, keys); err != nil {
				return err
			}
			cursor = page[0].Text()
		}
	}
	return nil
}

// askEach sends a command for each key, and returns the replies in the same order. The reply
// is null for a key that has moved to another master, whose slot becomes a gap.
func (s *Scan) askEach(ctx context.Context, conn *pacedConn, keys []Key, command func(key string) cluster.Command) (cluster.Replies, error) {
	replies := conn.pipeline(ctx, list.Map(keys, func(key Key) cluster.Command { return command(key.Name) })...)
	for i, reply := range replies {
		if compat.Begins(reply.Err, compat.Moved, compat.Ask, compat.TryAgain) {
			replies[i] = cluster.Reply{}
			s.mu.Lock()
			s.redirected = s.redirected.Union(cluster.SlotsOf(cluster.KeySlot(keys[i].Name)))
			s.mu.Unlock()
		}
	}
	return replies, replies.Err()
}
