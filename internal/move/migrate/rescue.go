package migrate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// rescued is a copy of a key that is about to be overwritten or deleted.
type rescued struct {
	holder   cluster.Address
	database int
	key      string
	payload  string // of DUMP
}

// rescueFile keeps such copies as commands for redis-cli. Each restores one under
// the name rcm-rescued:N:KEY, so that running the file overwrites nothing.
type rescueFile struct {
	dir      string
	path     string // empty until there is a copy
	count    int
	database int
}

// Rescued returns the path of the rescue file, if there is one, and the number of keys in it.
func (s *Session) Rescued() (path string, count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rescue.path, s.rescue.count
}

// Evacuate moves every key of the slots from a node that is only importing them to the
// rescue file. A key is deleted once its copy is on disk.
func (s *Session) Evacuate(ctx context.Context, holder Endpoint, slots cluster.SlotSet) error {
	databases, err := holder.Databases(ctx)
	if err != nil {
		return err
	}
	batch := batchSize(holder.BytesPerKey())
	for _, database := range databases {
		conn := holder.Conn.Database(database)
		for left := slices.Collect(slots.All()); len(left) > 0; {
			var keys []string
			for len(left) > 0 && len(keys) < batch {
				wanted := batch - len(keys)
				listing := conn.Do(ctx, slotstats.ListCommand(left[0], wanted)...)
				if listing.Err != nil {
					return listing.Err
				}
				if keys = append(keys, listing.Strings()...); len(listing.Strings()) < wanted {
					left = left[1:]
				}
			}
			if err := s.evacuateKeys(ctx, conn, database, keys); err != nil {
				return err
			}
		}
	}
	return nil
}

// batchSize limits the values that are in memory together.
func batchSize(bytesPerKey int64) int {
	return int(min(max((4<<20)/max(bytesPerKey, 1), 1), listingSize))
}

func (s *Session) evacuateKeys(ctx context.Context, conn cluster.Conn, database int, keys []string) error {
	dumps := asking(ctx, conn, "DUMP", keys...)
	if err := dumps.Err(); err != nil {
		return err
	}
	var copies []rescued
	for i, dump := range dumps {
		if !dump.IsNil() { // or else it has expired
			copies = append(copies, rescued{conn.Address(), database, keys[i], dump.Text()})
		}
	}
	if err := s.save("the keys that clients could not reach", copies); err != nil {
		return err
	}
	return asking(ctx, conn, "DEL", keys...).Err()
}

// save returns once the copies are on disk.
func (s *Session) save(what string, copies []rescued) error {
	if len(copies) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	isFirst := s.rescue.path == ""
	if err := s.rescue.append(copies); err != nil {
		return fmt.Errorf("cannot save the copy of a key that %s holds, so it was left there: %w", copies[0].holder, err)
	}
	if isFirst {
		s.options.Alert(fmt.Sprintf("%s are saved in %s", what, s.rescue.path))
	}
	return nil
}

func (f *rescueFile) append(copies []rescued) error {
	file, err := f.open()
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, saved := range copies {
		if saved.database != f.database {
			fmt.Fprintf(&text, "SELECT %d\n", saved.database)
		}
		f.count, f.database = f.count+1, saved.database
		fmt.Fprintf(&text, "RESTORE %s 0 %s\n", quote(fmt.Sprintf("rcm-rescued:%d:%s", f.count, saved.key)), quote(saved.payload))
	}
	if _, err = file.WriteString(text.String()); err != nil {
		f.database = -1 // a SELECT may be missing, so the next line gets one
	}
	return errors.Join(err, file.Sync(), file.Close())
}

func (f *rescueFile) open() (*os.File, error) {
	if f.path != "" {
		return os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND, 0)
	}
	name := "rcm-rescued-" + time.Now().UTC().Format("20060102-150405") + "-*.txt"
	file, err := os.CreateTemp(cmp.Or(f.dir, "."), name)
	if err != nil && f.dir == "" {
		file, err = os.CreateTemp("", name)
	}
	if err != nil {
		return nil, err
	}
	if f.path, err = filepath.Abs(file.Name()); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// quote writes bytes as redis-cli reads them.
func quote(bytes string) string {
	quoted := []byte{'"'}
	for _, b := range []byte(bytes) {
		if b < ' ' || b > '~' || b == '"' || b == '\\' {
			quoted = fmt.Appendf(quoted, `\x%02x`, b)
		} else {
			quoted = append(quoted, b)
		}
	}
	return string(append(quoted, '"'))
}
