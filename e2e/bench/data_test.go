//go:build bench

package bench

import (
	"bufio"
	"encoding/binary"
	"errors"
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

// dataset is a number of strings, and perhaps of hashes. String i holds the value of
// the seed i, until the application gives it another.
type dataset struct {
	prefix      string
	count, size int
	hashes      int
	slots       int  // if set, the strings and counters are in so many slots, from 0 on
	bigHash     bool // the first hash has a million fields, and is in slot 0
}

func smallKeys(count int) dataset { return dataset{prefix: "key:", count: count, size: 100} }

func (d dataset) key(i int) string { return d.name(d.prefix, i) }

func (d dataset) name(prefix string, i int) string {
	if d.slots > 0 {
		return testbed.KeyIn(cluster.Slot(i%d.slots), prefix+strconv.Itoa(i))
	}
	return prefix + strconv.Itoa(i)
}

func (d dataset) value(seed int) string { return testbed.Value(seed, d.size) }

func (d dataset) hashKey(i int) string {
	if d.bigHash && i == 0 {
		return testbed.KeyIn(0, "hash")
	}
	return "hash:" + strconv.Itoa(i)
}

// fields gives the hashes a heavy tail: the nth biggest has 1/n of the most fields.
func (d dataset) fields(i int) int {
	if d.bigHash && i == 0 {
		return 1_000_000
	}
	return min(4*d.hashes/(i+1), 20_000)
}

func (dataset) field(i, n int) (name, value string) {
	return "field:" + strconv.Itoa(n), testbed.Value(i+n, 20)
}

func (d dataset) hashesIn(slots cluster.SlotSet) (hashes []int) {
	for i := range d.hashes {
		if slots.Has(cluster.KeySlot(d.hashKey(i))) {
			hashes = append(hashes, i)
		}
	}
	return hashes
}

// in lists the strings of each of the given slots.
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
// application's changes, each key on its slot's owner.
func (d dataset) expect(t *testing.T, masters []*testbed.Server, wrote changes) {
	var group errgroup.Group
	var covered cluster.SlotSet
	for _, master := range masters {
		slots := master.Slots()
		covered = covered.Union(slots)
		group.Go(func() error { return d.compare(t, master, slots, wrote) })
	}
	testbed.Must(t, group.Wait())
	if covered.Len() != cluster.SlotCount {
		t.Fatalf("only slots %s have an owner", covered)
	}
}

func (d dataset) compare(t *testing.T, master *testbed.Server, slots cluster.SlotSet, wrote changes) error {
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
				seed, found := wrote.rewritten[i]
				if !found {
					seed = i
				}
				if got := values.Val()[n]; got != d.value(seed) {
					return fmt.Errorf("%s on %s is %.20q, want %.20q", d.key(i), master, got, d.value(seed))
				}
			}
		}
	}
	for _, i := range d.hashesIn(slots) {
		if err := d.compareHash(t, master, i); err != nil {
			return err
		}
		total++
	}
	for key, want := range wrote.counters {
		if !slots.Has(cluster.KeySlot(key)) {
			continue
		}
		if got := master.Get(t.Context(), key).Val(); got != strconv.Itoa(want) {
			return fmt.Errorf("%s on %s is %q, want %d", key, master, got, want)
		}
		total++
	}
	// After atomic migration, a source drops its copies in the background.
	return await(func() error {
		if held, err := master.DBSize(t.Context()).Result(); held != int64(total) {
			return fmt.Errorf("%s holds %d keys, want %d (%v)", master, held, total, err) //nolint:errorlint // It may be nil.
		}
		return nil
	})
}

func (d dataset) compareHash(t *testing.T, master *testbed.Server, i int) error {
	got, err := master.HGetAll(t.Context(), d.hashKey(i)).Result()
	for n := range d.fields(i) {
		if name, value := d.field(i, n); got[name] != value || len(got) != d.fields(i) {
			return errors.Join(fmt.Errorf("%s on %s has %d fields, and %s is %q", d.hashKey(i), master, len(got), name, got[name]), err)
		}
	}
	return nil
}

// snapshots keeps RDB files, which a server loads far faster than commands.
type snapshots struct{ dir string }

// install makes the server start with the dataset's keys in the given slots.
func (s *snapshots) install(t *testing.T, server *testbed.Server, d dataset, slots cluster.SlotSet) {
	path := filepath.Join(s.dir, fmt.Sprintf("%x-%s.rdb", fmt.Sprint(d), slots))
	if _, err := os.Stat(path); err != nil {
		testbed.Must(t, d.writeRDB(path, slots))
	}
	testbed.Must(t, os.Symlink(path, filepath.Join(server.Dir, "dump.rdb")))
}

func (d dataset) writeRDB(path string, slots cluster.SlotSet) error {
	const selectDB, resizeDB, stringType, hashType, length32, endOfFile = 0xfe, 0xfb, 0, 4, 0x80, 0xff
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
	for _, i := range d.hashesIn(slots) {
		_, _ = w.Write(length(text(append(w.AvailableBuffer(), hashType), d.hashKey(i)), d.fields(i)))
		for n := range d.fields(i) {
			name, value := d.field(i, n)
			_, _ = w.Write(text(text(w.AvailableBuffer(), name), value))
		}
	}
	_, _ = w.Write(binary.LittleEndian.AppendUint64([]byte{endOfFile}, 0)) // no checksum
	if err := w.Flush(); err != nil {
		return err
	}
	return file.Sync() // or the disk would still be busy during a run
}
