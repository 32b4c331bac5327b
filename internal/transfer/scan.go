package transfer

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/wire"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errOddScan = errors.New("a server answered SCAN with something other than a cursor and keys")

// scan gives each page of the keys that the part serves to take.
func (p *pass) scan(ctx context.Context, take func(keys []string) error) error {
	return p.scanServer(ctx, p.server, func(keys []string) (err error) {
		if keys, err = p.withoutStrays(ctx, keys); err != nil {
			return err
		}
		return take(keys)
	})
}

// scanServer gives each page of a database's matching keys to take.
func (j *job) scanServer(ctx context.Context, database cluster.Conn, take func(keys []string) error) error {
	conn, err := j.dial(ctx, database)
	if err != nil {
		return err
	}
	defer conn.Close()
	s := scanner{conn: conn, command: scanCommand(j.Options.Match)}
	for more := true; more; more = s.command[1] != "0" {
		keys, err := s.next()
		if err == nil {
			err = take(keys)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// scanCommand starts a scan. Its cursor is in second place.
func scanCommand(match string) []string {
	command := []string{"SCAN", "0", "COUNT", strconv.Itoa(maxBatchKeys)}
	if match != "" {
		command = append(command, "MATCH", match)
	}
	return command
}

// holds returns those of the keys that a database of the source is seen to have.
func (p *Plan) holds(ctx context.Context, server cluster.Conn, db int, keys []string) (map[string]bool, error) {
	if len(keys) == 0 {
		return nil, nil
	}
	commands := make([]cluster.Command, len(keys))
	for i, key := range keys {
		commands[i] = cluster.Command{"EXISTS", key}
	}
	replies, held := server.Database(db).WithTimeout(p.Options.Timeout).Pipeline(ctx, commands...), map[string]bool{}
	for i, key := range keys {
		held[key] = replies[i].Int() > 0
	}
	return held, replies.Err()
}

type scanner struct {
	conn    *wire.Conn
	command []string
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
		return nil, errOddScan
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
