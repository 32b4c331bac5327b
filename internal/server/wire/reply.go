package wire

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/keyname"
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

// Head is the first line of a reply. The caller must read or skip the rest of a Bulk or an Array.
type Head struct {
	Kind Kind
	N    int64  // the number, or the length of the bulk or array
	Err  error  // a [*cluster.CommandError]
	Text []byte // of a Status; valid until the next read
}

// Line reads one line without its ending. It is valid until the next read.
func (c *Conn) Line() []byte {
	if c.w.Buffered() > 0 {
		c.Flush()
	}
	if c.bundle != nil && c.bundle.sent {
		c.openBundle()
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
	c.fail(errors.New("its reply does not follow the Redis protocol"))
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

// Scan gives take the keys of a database that the patterns choose, in pages of
// about 1,000, less the tokens of a move. The keys of a page share one allocation. An error from take ends the scan.
func Scan(ctx context.Context, database cluster.Conn, patterns keyname.Patterns, timeout time.Duration, take func(keys []string) error) error {
	conn, err := DialKeptAlive(ctx, database, timeout)
	if err != nil {
		return err
	}
	defer conn.Close()
	options, unwanted := patterns.ForScan()
	command := append([]string{"SCAN", "0", "COUNT", "1000"}, options...)
	var page scanPage
	for {
		conn.Send(command...)
		words, err := page.read(conn)
		if err != nil {
			return err
		}
		command[1] = words[0]
		if err := take(slices.DeleteFunc(words[1:], unwanted)); err != nil || command[1] == "0" {
			return err
		}
	}
}

type scanPage struct {
	text []byte // the cursor and the keys
	ends []int  // 0, and where each of those ends in text
}

// read returns the cursor, followed by the keys.
func (p *scanPage) read(conn *Conn) ([]string, error) {
	if head := conn.Next("SCAN"); head.Kind != Array || head.N != 2 {
		return nil, cmp.Or(head.Err, errors.New("a server answered SCAN with something other than a cursor and keys"))
	}
	p.text = conn.AppendBulk("SCAN", p.text[:0])
	p.ends = append(p.ends[:0], 0, len(p.text))
	for left := conn.Next("SCAN").N; left > 0 && conn.Err() == nil; left-- {
		p.text = conn.AppendBulk("SCAN", p.text)
		p.ends = append(p.ends, len(p.text))
	}
	text, words := string(p.text), make([]string, len(p.ends)-1)
	for i := range words {
		words[i] = text[p.ends[i]:p.ends[i+1]]
	}
	return words, conn.Err()
}
