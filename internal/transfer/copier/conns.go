package copier

import (
	"cmp"
	"context"
	"slices"

	"github.com/rcm-cli/rcm/internal/server/content"
	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/internal/transfer/target"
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

// watch makes the connection's next transaction fail if the key changes first.
func (c sourceConn) watch(key string) error {
	c.Send("UNWATCH")
	c.Send("WATCH", key)
	c.Next("UNWATCH")
	return c.Next("WATCH").Err
}

// confirmUnchanged fails with errChanged if the watched key has changed. The transaction is
// empty because a server above its maxmemory queues no command, not even a read.
func (c sourceConn) confirmUnchanged() error {
	c.Conn.Send("MULTI")
	c.Conn.Send("EXEC")
	return cmp.Or(c.Outcome("MULTI").Err, execError(c.Outcome("EXEC")))
}

// unlinkIfUnchanged deletes the watched key, or fails with errChanged.
func (c sourceConn) unlinkIfUnchanged(key string) error {
	c.Send("MULTI")
	if err := c.Outcome("MULTI").Err; err != nil { // or the command would run unguarded
		return err
	}
	c.Send("UNLINK", key)
	c.Send("EXEC")
	if err := cmp.Or(c.Outcome("UNLINK").Err, execError(c.Next("EXEC"))); err != nil {
		return err
	}
	return c.Outcome("UNLINK").Err
}

func execError(reply wire.Head) error {
	if reply.Kind == wire.Null {
		return errChanged
	}
	return reply.Err
}

// runner returns a function that runs commands on a server's pooled connections, each after
// ASKING if that is wanted.
func runner(server cluster.Conn, asking bool) func(context.Context, ...cluster.Command) cluster.Replies {
	if !asking {
		return server.Pipeline
	}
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

// connect points the copier at one server of the source.
func (c *Copier) connect(ctx context.Context, from origin) (err error) {
	c.server, c.conn.asking = c.Sources[from.source], from.asking
	c.from = content.Server{Run: runner(c.server.Database(c.db.From), from.asking), Version: c.server.version}
	c.conn.Conn, err = c.open(ctx, link{source: c.server, db: c.db.From})
	return err
}

// link names one of a copier's connections: to a source, or else to a master.
type link struct {
	source   *Source
	master   *target.Master
	db       int
	watching bool // it is for WATCH on a key that is being moved
}

// open returns a connection, which it dials at first use.
func (c *Copier) open(ctx context.Context, l link) (conn *wire.Conn, err error) {
	if conn = c.conns[l]; conn != nil {
		return conn, nil
	}
	if l.source != nil {
		conn, err = wire.DialKeptAlive(ctx, l.source.Database(l.db), c.options.Timeout)
	} else {
		conn, err = c.target.Dial(ctx, l.master, l.db)
	}
	if err == nil {
		c.conns[l] = conn
	}
	return conn, err
}

// pipeline sends the items' commands to all their masters at once, and then reads the replies.
func (c *Copier) pipeline(ctx context.Context, items []*Item, send, receive func(*wire.Conn, *Item)) error {
	for _, it := range items {
		conn, err := c.open(ctx, link{master: it.Master, db: c.db.To})
		if err != nil {
			return err
		}
		send(conn, it)
	}
	for _, conn := range c.conns {
		conn.Flush()
	}
	for _, it := range items {
		receive(c.conns[link{master: it.Master, db: c.db.To}], it)
	}
	for _, conn := range c.conns {
		if err := conn.Err(); err != nil {
			return err
		}
	}
	return nil
}
