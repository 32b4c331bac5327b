package transfer

import (
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// sourceConn is a connection to the source. If it is asking, its commands reach the keys of a
// slot that the server is still importing; their replies must then not be arrays.
type sourceConn struct {
	*wire.Conn
	asking bool
}

func (c sourceConn) Send(words ...string) {
	if c.asking {
		c.Conn.Send("ASKING")
	}
	c.Conn.Send(words...)
}

func (c sourceConn) Next(command string) wire.Head {
	if c.asking {
		c.Outcome("ASKING") // if it is refused, so is the command
	}
	return c.Conn.Next(command)
}

// asking is the same for a server's pooled connections.
func asking(server cluster.Conn) func(context.Context, ...cluster.Command) cluster.Replies {
	return func(ctx context.Context, commands ...cluster.Command) (replies cluster.Replies) {
		var pipeline []cluster.Command
		for _, command := range commands {
			pipeline = append(pipeline, cluster.Command{"ASKING"}, command)
		}
		for pair := range slices.Chunk(server.Pipeline(ctx, pipeline...), 2) {
			replies = append(replies, pair[1])
		}
		return replies
	}
}
