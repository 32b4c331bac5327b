package wire

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

var errOddScan = errors.New("a server answered SCAN with something other than a cursor and keys")

// Scan yields the keys of a database that match a pattern, which may be empty, in pages of about
// 1,000. The keys of a page share one allocation. An error ends the scan.
func Scan(ctx context.Context, database cluster.Conn, match string, timeout time.Duration) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		conn, err := DialKeptAlive(ctx, database, timeout)
		if err != nil {
			yield(nil, err)
			return
		}
		defer conn.Close()
		s := scanner{conn: conn, command: []string{"SCAN", "0", "COUNT", "1000"}}
		if match != "" {
			s.command = append(s.command, "MATCH", match)
		}
		for {
			keys, err := s.next()
			if !yield(keys, err) || err != nil || s.command[1] == "0" {
				return
			}
		}
	}
}

type scanner struct {
	conn    *Conn
	command []string // with the cursor in second place
	text    []byte   // the page's cursor and keys
	ends    []int    // where each of those ends in text
}

func (s *scanner) next() ([]string, error) {
	s.conn.Send(s.command...)
	head := s.conn.Next("SCAN")
	if head.Err != nil {
		return nil, head.Err
	}
	if head.Kind != Array || head.N != 2 {
		return nil, errOddScan
	}
	s.text = s.conn.AppendBulk("SCAN", s.text[:0])
	s.ends = append(s.ends[:0], len(s.text))
	for left := s.conn.Next("SCAN").N; left > 0 && s.conn.Err() == nil; left-- {
		s.text = s.conn.AppendBulk("SCAN", s.text)
		s.ends = append(s.ends, len(s.text))
	}
	text := string(s.text)
	keys := make([]string, len(s.ends)-1)
	for i := range keys {
		keys[i] = text[s.ends[i]:s.ends[i+1]]
	}
	s.command[1] = text[:s.ends[0]]
	return keys, s.conn.Err()
}
