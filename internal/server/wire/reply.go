package wire

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Kind is the type of a reply.
type Kind byte

// The kinds of reply. A reply with an error has none.
const (
	Status Kind = '+'
	Number Kind = ':'
	Bulk   Kind = '$'
	Array  Kind = '*'
	Null   Kind = '_'
	Push   Kind = '>' // in RESP3, an array that answers no command

	mapKind Kind = '%' // reads as an array of twice the length
)

// Head is the first line of a reply. The caller goes on to read or skip the
// bytes of a Bulk and the elements of an Array.
type Head struct {
	Kind Kind
	N    int64 // the number, or the length of the bulk or array
	Err  error // a [*cluster.CommandError]
	// Text is that of a Status. It is valid until the next read.
	Text []byte
}

var errGarbled = errors.New("its reply does not follow the Redis protocol")

// Line reads one line without its ending. It is valid until the next read.
func (c *Conn) Line() []byte {
	if c.w.Buffered() > 0 {
		c.Flush()
	}
	if c.err != nil {
		return nil
	}
	line, err := c.r.ReadSlice('\n')
	if c.fail(err); len(c.untraced) > 0 {
		c.tracer.RoundTrip(c.node.String(), c.firstBegan, c.untraced, 0)
		c.untraced = c.untraced[:0]
	}
	return bytes.TrimSuffix(bytes.TrimSuffix(line, []byte("\n")), []byte("\r"))
}

// Next reads the head of the next reply, which answers the named command.
func (c *Conn) Next(command string) Head { return c.Parse(command, c.Line()) }

// Parse reads a line as the head of a reply to the named command.
func (c *Conn) Parse(command string, line []byte) Head {
	if c.err == nil && len(line) > 0 {
		switch kind := Kind(line[0]); kind {
		case Status:
			return Head{Kind: Status, Text: line[1:]}
		case Null:
			return Head{Kind: Null, N: -1}
		case '-':
			// An unknown command is quoted back with its arguments, which are data.
			text, _, _ := strings.Cut(string(line[1:]), ", with args beginning with")
			return Head{Err: &cluster.CommandError{Node: c.node, Command: command, Err: cluster.Refusal(text)}}
		case Number, Bulk, Array, Push, mapKind:
			if n, err := strconv.ParseInt(string(line[1:]), 10, 64); err == nil {
				if n < 0 && kind != Number {
					kind = Null
				} else if kind == mapKind {
					kind, n = Array, 2*n
				}
				return Head{Kind: kind, N: n}
			}
		}
	}
	c.fail(errGarbled)
	return Head{Err: c.err}
}

// Outcome reads a whole reply, and returns only its head.
func (c *Conn) Outcome(command string) Head {
	head := c.Next(command)
	switch head.Kind {
	case Bulk:
		c.Skip(head.N)
	case Array, Push:
		for i := int64(0); i < head.N && c.err == nil; i++ {
			c.Outcome(command)
		}
	}
	if c.err != nil {
		return Head{Err: c.err}
	}
	return head
}

// Fill reads the rest of a bulk, which is as long as p.
func (c *Conn) Fill(p []byte) {
	_, _ = io.ReadFull(c, p) // Read keeps the error
	c.Skip(0)
}

// AppendBulk reads the next reply, which must be a bulk, and appends its bytes to buffer.
func (c *Conn) AppendBulk(command string, buffer []byte) []byte {
	start, n := len(buffer), int(max(0, c.Next(command).N))
	buffer = slices.Grow(buffer, n)[:start+n]
	c.Fill(buffer[start:])
	return buffer
}

// Skip drops the rest of a bulk, which is n bytes long.
func (c *Conn) Skip(n int64) {
	if c.err == nil {
		_, err := c.r.Discard(int(n) + len("\r\n"))
		c.fail(err)
	}
}

// Read reads the bytes that follow a head.
func (c *Conn) Read(p []byte) (n int, err error) {
	if c.err == nil {
		n, err = c.r.Read(p)
		c.fail(err)
	}
	return n, c.err
}
