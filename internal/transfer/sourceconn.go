package transfer

import "github.com/rcm-cli/rcm/internal/transfer/wire"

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
