package transfer

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/transfer/wire"
)

// scan sends the keys that the part serves, a page at a time.
func (p *pass) scan(ctx context.Context, pages chan<- []string) error {
	conn, err := p.dial(ctx, p.server)
	if err != nil {
		return err
	}
	defer conn.Close()
	s := scanner{conn: conn, command: []string{"SCAN", "0", "COUNT", strconv.Itoa(maxBatchKeys)}}
	if p.Options.Match != "" {
		s.command = append(s.command, "MATCH", p.Options.Match)
	}
	for more := true; more; more = s.command[1] != "0" {
		keys, err := s.next()
		if err != nil {
			return err
		}
		if p.part.Serves != nil {
			keys = slices.DeleteFunc(keys, p.isStray)
		}
		select {
		case pages <- keys:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (p *pass) isStray(key string) bool {
	stray := !p.part.Serves(p.db.From, key)
	if stray && !p.verifying {
		p.tally.addStray(Stray{key, p.part.Name})
	}
	return stray
}

type scanner struct {
	conn    *wire.Conn
	command []string // with the cursor in second place
	text    []byte
	ends    []int
}

// next returns a page of keys, which share one allocation.
func (s *scanner) next() ([]string, error) {
	s.conn.Send(s.command...)
	head := s.conn.Next("SCAN")
	if head.Err != nil {
		return nil, head.Err
	}
	if head.Kind != wire.Array || head.N != 2 {
		return nil, errors.New("the source answered SCAN with something other than a cursor and keys")
	}
	s.text, s.ends = s.text[:0], s.ends[:0]
	s.readWord()
	for left := s.conn.Next("SCAN").N; left > 0 && s.conn.Err() == nil; left-- {
		s.readWord()
	}
	text := string(s.text)
	keys := make([]string, len(s.ends)-1)
	for i := range keys {
		keys[i] = text[s.ends[i]:s.ends[i+1]]
	}
	s.command[1] = text[:s.ends[0]]
	return keys, s.conn.Err()
}

func (s *scanner) readWord() {
	start, n := len(s.text), int(max(0, s.conn.Next("SCAN").N))
	s.text = slices.Grow(s.text, n)[:start+n]
	s.conn.Fill(s.text[start:])
	s.ends = append(s.ends, len(s.text))
}
