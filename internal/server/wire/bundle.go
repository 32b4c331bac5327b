package wire

import (
	"bufio"
	"bytes"
	"cmp"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// bundle holds the commands since the last flush.
type bundle struct {
	script func(keys []string) cluster.Command
	socket *bufio.Writer

	arguments bytes.Buffer
	count     int
	keys      []string
	sent      bool // and the script's reply has not begun
}

// Bundle has each later pipeline run by a script, after ASKING. Every command must name its key
// first. script returns the start of the EVAL for those keys. Each command follows as its number
// of words and then the words, and the script must answer with an array of their replies.
func (c *Conn) Bundle(script func(keys []string) cluster.Command) {
	c.bundle = &bundle{script: script, socket: c.w}
	c.w = bufio.NewWriterSize(&c.bundle.arguments, bufferSize)
}

// sendBundle follows a flush of the writer.
func (c *Conn) sendBundle() {
	b, arguments := c.bundle, c.w
	c.bundle, c.w = nil, b.socket
	c.Send("ASKING")
	c.Begin(b.count, b.script(b.keys)...)
	_, _ = b.arguments.WriteTo(c.w) // the writer keeps its error for Flush
	c.Flush()
	c.bundle, c.w = b, arguments
	b.count, b.keys, b.sent = 0, b.keys[:0], true
}

// openBundle reads up to the first command's reply. If the script has failed, so has the connection.
func (c *Conn) openBundle() {
	c.bundle.sent = false
	c.err = cmp.Or(c.Outcome("ASKING").Err, c.Next("EVAL").Err)
}
