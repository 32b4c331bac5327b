package keyscan

import (
	"context"
	"time"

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
	// The fastest round trip stands for the network's share, which costs the server nothing.
	fastest time.Duration
	next    time.Time
}

// pipeline returns the cause in each reply if ctx has ended.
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
