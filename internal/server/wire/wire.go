// Package wire speaks the Redis protocol where a client library cannot: it shows a value's size before
// reading it, streams large values, allocates nothing per command, and never reconnects, which would
// silently void a SCAN cursor or a WATCH.
package wire

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/trace"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const bufferSize = 16 << 10 // servers read this much of a pipeline at a time

// Conn is one connection. After a failure it drops writes and fails every reply, so only replies need checking.
type Conn struct {
	node   cluster.Address
	r      *bufio.Reader
	w      *bufio.Writer
	err    error
	socket *timedSocket
	detach func() bool
	bundle *bundle // may be nil

	tracer     trace.Writer // may be nil
	untraced   []string     // the commands since the last reply
	firstBegan time.Time
}

// Dial opens a connection that fails once ctx ends, or when the server has been silent for the timeout.
func Dial(ctx context.Context, server cluster.Conn, timeout time.Duration) (*Conn, error) {
	socket, err := server.Socket(ctx)
	if err != nil {
		return nil, err
	}
	return newConn(ctx, server.Address(), socket, timeout), nil
}

// DialKeptAlive is [Dial] for a connection that may idle for long, as it does while its user waits for
// a rate limit or copies a large value. Neither a server's timeout setting nor a firewall closes it then.
func DialKeptAlive(ctx context.Context, server cluster.Conn, timeout time.Duration) (*Conn, error) {
	const interval = 400 * time.Millisecond // twice this is less than the shortest timeout setting
	conn, err := Dial(ctx, server, timeout)
	if err == nil {
		conn.keepAlive(interval)
	}
	return conn, err
}

func newConn(ctx context.Context, node cluster.Address, socket net.Conn, timeout time.Duration) *Conn {
	timed := &timedSocket{Conn: socket, timeout: timeout, cancelled: func() error { return context.Cause(ctx) }}
	return &Conn{
		node: node, socket: timed, tracer: trace.From(ctx),
		r:      bufio.NewReaderSize(timed, bufferSize),
		w:      bufio.NewWriterSize(timed, bufferSize),
		detach: context.AfterFunc(ctx, func() { _ = socket.Close() }),
	}
}

// Close closes the connection.
func (c *Conn) Close() {
	c.detach()
	_ = c.socket.Close() // every write that matters has been answered
}

// Err returns the failure that broke the connection, if any.
func (c *Conn) Err() error { return c.err }

func (c *Conn) fail(err error) {
	if err != nil && c.err == nil {
		c.err = &cluster.CommandError{Node: c.node, Err: err}
	}
}

// Send queues a whole command.
func (c *Conn) Send(words ...string) { c.Begin(0, words...) }

// Begin queues the first words of a command that has more arguments to follow.
func (c *Conn) Begin(more int, words ...string) {
	if c.tracer != nil {
		if c.untraced = append(c.untraced, words[0]); len(c.untraced) == 1 {
			c.firstBegan = time.Now()
		}
	}
	if b := c.bundle; b != nil {
		b.count, b.keys = b.count+1+len(words)+more, append(b.keys, words[1]) //nolint:gosec // see Bundle
		c.Int(int64(len(words) + more))
	} else {
		c.header('*', int64(len(words)+more))
	}
	for _, word := range words {
		c.Text(word)
	}
}

// Text queues an argument.
func (c *Conn) Text(s string) {
	c.header('$', int64(len(s)))
	_, _ = c.w.WriteString(s) // the writer keeps its error for Flush
	c.endArgument()
}

// Bytes queues one argument that is made of the given pieces.
func (c *Conn) Bytes(pieces ...[]byte) {
	c.header('$', list.Sum(pieces, func(piece []byte) int64 { return int64(len(piece)) }))
	for _, piece := range pieces {
		_, _ = c.w.Write(piece)
	}
	c.endArgument()
}

// Int queues a number as an argument.
func (c *Conn) Int(n int64) {
	var digits [20]byte
	c.Text(string(strconv.AppendInt(digits[:0], n, 10)))
}

// Stream queues an argument of exactly size bytes, which fill writes. If fill
// fails, the connection is closed, so that the server drops the command.
func (c *Conn) Stream(size int64, fill func(io.Writer) error) error {
	c.header('$', size)
	if err := fill(c.w); err != nil {
		c.fail(c.w.Flush())
		c.Close()
		err = cmp.Or(c.err, err)
		c.fail(errClosed)
		return err
	}
	c.endArgument()
	return nil
}

func (c *Conn) header(kind byte, n int64) {
	if c.w.Available() < 24 { // or append would allocate
		c.fail(c.w.Flush())
	}
	line := strconv.AppendInt(append(c.w.AvailableBuffer(), kind), n, 10)
	_, _ = c.w.Write(append(line, '\r', '\n'))
}

func (c *Conn) endArgument() { _, _ = c.w.WriteString("\r\n") }

// Flush sends the queued commands, which must be whole. Reading a reply does so too.
func (c *Conn) Flush() {
	switch c.fail(c.w.Flush()); {
	case c.err != nil:
	case c.bundle != nil && c.bundle.count > 0:
		c.sendBundle()
	default:
		c.socket.markIdle()
	}
}

// Post sends a command at once. Unlike the other methods, it may be called while
// another goroutine reads, which then meets any failure.
func (c *Conn) Post(words ...string) {
	command := fmt.Appendf(nil, "*%d\r\n", len(words))
	for _, word := range words {
		command = fmt.Appendf(command, "$%d\r\n%s\r\n", len(word), word)
	}
	if _, err := c.socket.Write(command); err != nil {
		_ = c.socket.Close()
	}
}

func (c *Conn) keepAlive(interval time.Duration) {
	c.socket.markIdle()
	go func() {
		for range time.Tick(interval) {
			if c.socket.sendKeepAlive(interval) != nil {
				return
			}
		}
	}()
}

var errClosed = errors.New("the connection was closed")

type timedSocket struct {
	net.Conn
	timeout   time.Duration
	cancelled func() error

	writing   sync.Mutex
	idleSince time.Time // zero in the middle of a command
}

func (t *timedSocket) Read(p []byte) (n int, err error) {
	if err = t.SetReadDeadline(time.Now().Add(t.timeout)); err == nil {
		n, err = t.Conn.Read(p)
	}
	return n, t.explain(err)
}

func (t *timedSocket) Write(p []byte) (n int, err error) {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.idleSince = time.Time{}
	if err = t.SetWriteDeadline(time.Now().Add(t.timeout)); err == nil {
		n, err = t.Conn.Write(p)
	}
	return n, t.explain(err)
}

// markIdle notes that what has been written ends with a whole command.
func (t *timedSocket) markIdle() {
	t.writing.Lock()
	defer t.writing.Unlock()
	if t.idleSince.IsZero() { // a flush that sent nothing must not delay the keep-alive
		t.idleSince = time.Now()
	}
}

// sendKeepAlive sends an empty line if the socket has been idle for idleFor. A server counts
// that as activity and does not answer it, so replies still match their commands.
func (t *timedSocket) sendKeepAlive(idleFor time.Duration) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	err := t.SetWriteDeadline(time.Now().Add(t.timeout))
	if err == nil && !t.idleSince.IsZero() && time.Since(t.idleSince) >= idleFor {
		_, err = t.Conn.Write([]byte("\n"))
	}
	return err
}

func (t *timedSocket) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case t.cancelled() != nil:
		return t.cancelled()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("no answer within %v", t.timeout)
	}
	return errClosed
}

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
