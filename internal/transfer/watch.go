package transfer

import (
	"cmp"

	"github.com/rcm-cli/rcm/internal/server/wire"
)

// watch makes the next transaction on conn fail if the key changes first.
func watch(conn sourceConn, key string) error {
	conn.Send("UNWATCH")
	conn.Send("WATCH", key)
	conn.Next("UNWATCH")
	return conn.Next("WATCH").Err
}

// confirmUnchanged fails with errChanged if the watched key has changed. The transaction is
// empty because a server above its maxmemory queues no command, not even a read.
func confirmUnchanged(source sourceConn) error {
	conn := source.Conn
	conn.Send("MULTI")
	conn.Send("EXEC")
	return cmp.Or(conn.Outcome("MULTI").Err, execError(conn.Outcome("EXEC")))
}

// unlinkIfUnchanged deletes the watched key, or fails with errChanged.
func unlinkIfUnchanged(conn *wire.Conn, key string) error {
	conn.Send("MULTI")
	if err := conn.Outcome("MULTI").Err; err != nil { // or the command would run unguarded
		return err
	}
	conn.Send("UNLINK", key)
	conn.Send("EXEC")
	if err := cmp.Or(conn.Outcome("UNLINK").Err, execError(conn.Next("EXEC"))); err != nil {
		return err
	}
	return conn.Outcome("UNLINK").Err
}

func execError(reply wire.Head) error {
	if reply.Kind == wire.Null {
		return errChanged
	}
	return reply.Err
}
