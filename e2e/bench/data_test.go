//go:build bench

package bench

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"testing"

	"github.com/redis/go-redis/v9"
	"golang.org/x/sync/errgroup"

	"github.com/rcm-cli/rcm/internal/testbed"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// dataset is a number of strings. Key i holds the value of the seed i, until
// the writer gives it another.
type dataset struct {
	prefix      string
	count, size int
}

func smallKeys(count int) dataset { return dataset{prefix: "key:", count: count, size: 100} }

func (d dataset) key(i int) string      { return d.prefix + strconv.Itoa(i) }
func (d dataset) value(seed int) string { return testbed.Value(seed, d.size) }

// in lists the keys of each of the given slots.
func (d dataset) in(slots cluster.SlotSet) (bySlot [][]int, total int) {
	bySlot = make([][]int, cluster.SlotCount)
	for i := range d.count {
		if slot := cluster.KeySlot(d.key(i)); slots.Has(slot) {
			bySlot[slot] = append(bySlot[slot], i)
			total++
		}
	}
	return bySlot, total
}

// expect fails the test unless the masters hold exactly the dataset, with the
// given seeds in place of the original ones, each key on its slot's owner.
func (d dataset) expect(t *testing.T, masters []*testbed.Server, rewritten map[int]int) {
	var group errgroup.Group
	var covered cluster.SlotSet
	for _, master := range masters {
		slots := master.Slots()
		covered = covered.Union(slots)
		group.Go(func() error { return d.compare(t, master, slots, rewritten) })
	}
	testbed.Must(t, group.Wait())
	if covered.Len() != cluster.SlotCount {
		t.Fatalf("only slots %s have an owner", covered)
	}
}

func (d dataset) compare(t *testing.T, master *testbed.Server, slots cluster.SlotSet, rewritten map[int]int) error {
	bySlot, total := d.in(slots)
	for _, inSlot := range bySlot {
		for chunk := range slices.Chunk(inSlot, 1000) {
			command := []any{"MGET"}
			for _, i := range chunk {
				command = append(command, d.key(i))
			}
			values := redis.NewStringSliceCmd(t.Context(), command...)
			if err := master.Process(t.Context(), values); err != nil {
				return fmt.Errorf("%s: %w", master, err)
			}
			for n, i := range chunk {
				seed, found := rewritten[i]
				if !found {
					seed = i
				}
				if got := values.Val()[n]; got != d.value(seed) {
					return fmt.Errorf("%s on %s is %.20q, want %.20q", d.key(i), master, got, d.value(seed))
				}
			}
		}
	}
	// After atomic migration, a source drops its copies in the background.
	return await(func() error {
		if held, err := master.DBSize(t.Context()).Result(); held != int64(total) {
			return fmt.Errorf("%s holds %d keys, want %d (%v)", master, held, total, err) //nolint:errorlint // It may be nil.
		}
		return nil
	})
}

// snapshots keeps RDB files, which a server loads far faster than commands.
type snapshots struct{ dir string }

// install makes the server start with the dataset's keys in the given slots.
func (s *snapshots) install(t *testing.T, server *testbed.Server, d dataset, slots cluster.SlotSet) {
	path := filepath.Join(s.dir, fmt.Sprintf("%x-%d-%d-%s.rdb", d.prefix, d.count, d.size, slots))
	if _, err := os.Stat(path); err != nil {
		testbed.Must(t, d.writeRDB(path, slots))
	}
	testbed.Must(t, os.Symlink(path, filepath.Join(server.Dir, "dump.rdb")))
}

func (d dataset) writeRDB(path string, slots cluster.SlotSet) error {
	const selectDB, resizeDB, stringType, length32, endOfFile = 0xfe, 0xfb, 0, 0x80, 0xff
	length := func(b []byte, n int) []byte { return binary.BigEndian.AppendUint32(append(b, length32), uint32(n)) }
	text := func(b []byte, s string) []byte { return append(length(b, len(s)), s...) }

	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer file.Close()
	w := bufio.NewWriterSize(file, 1<<20) // it keeps its error for Flush
	bySlot, total := d.in(slots)
	_, _ = w.Write(length(length(append([]byte("REDIS0009"), selectDB, 0, resizeDB), total), 0))
	// In the order of slots, a slot's keys would be neighbours in memory, and move unrealistically fast.
	for _, i := range slices.Sorted(slices.Values(slices.Concat(bySlot...))) {
		_, _ = w.Write(text(text(append(w.AvailableBuffer(), stringType), d.key(i)), d.value(i)))
	}
	_, _ = w.Write(binary.LittleEndian.AppendUint64([]byte{endOfFile}, 0)) // no checksum
	if err := w.Flush(); err != nil {
		return err
	}
	return file.Sync() // or the disk would still be busy during a run
}
