package keyscan

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// A sample of this size gives a prefix with a tenth of the keys a margin of 3%.
	sampleKeys = 50_000
	// Only the start of a name is kept, which bounds the sample's memory.
	sampledNameBytes = 128
	// A database with more keys is not scanned, unless the user has chosen some of them, which random keys could miss.
	mostKeysScanned = 100_000
)

// sampled is a key that stands for weight keys like it.
type sampled struct {
	name, word string // word is the part of the name by which keys are being grouped
	bytes      int64
	weight     float64
	slot       cluster.Slot
	permanent  bool
	cut        bool // the name goes on
}

// sample stays within its size by dropping a random half whenever it is full. It is safe for concurrent use.
type sample struct {
	mu      sync.Mutex
	keys    []sampled
	halving int // how many times
}

func (s *sample) add(keys []sampled) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keys = append(s.keys, keys...); len(s.keys) > sampleKeys {
		s.keys, s.halving = slices.DeleteFunc(s.keys, func(sampled) bool { return rand.N(2) == 0 }), s.halving+1 //nolint:gosec // It is no secret.
		for i := range s.keys {
			s.keys[i].weight *= 2
		}
	}
}

// thin keeps each scanned key with the chance that the earlier ones have had, and returns their weight.
func (s *sample) thin(keys []Key) ([]Key, float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(keys, func(Key) bool { return rand.N(1<<s.halving) != 0 }), float64(int(1) << s.halving) //nolint:gosec // It is no secret.
}

func (s *sample) forget(slots cluster.SlotSet) {
	s.keys = slices.DeleteFunc(s.keys, func(key sampled) bool { return slots.Has(key.slot) })
}

// ByPrefix returns the memory of each prefix, biggest first. Of many keys it measures a random sample.
func (s *Scan) ByPrefix(ctx context.Context) (Usage, Gaps, error) {
	var all sample
	gaps, err := s.run(ctx, all.forget, func(master *cluster.Node) error {
		return s.eachDatabase(ctx, master, func(database int) error {
			if held := master.Info.KeysIn(database); held > mostKeysScanned && s.Filter.IsZero() && s.Filter.Type == "" {
				const room = 0.9 // so that keys that were drawn are not dropped again
				share := float64(held) / float64(list.Sum(s.masters(s.Filter.slots()), s.keysOn))
				return s.draw(ctx, master, database, math.Ceil(room*share*sampleKeys/pageKeys), &all)
			}
			return s.scanDatabase(ctx, master, database, func(conn *pacedConn, keys []Key) error {
				keys, weight := all.thin(keys)
				return s.measure(ctx, conn, keys, weight, &all)
			})
		})
	})
	return usageOf(all.keys), gaps, err
}

// draw takes pages of random keys. The first pages of a scan would not do: since Redis 7.4 and
// Valkey 8, they are the keys of the first slots.
func (s *Scan) draw(ctx context.Context, master *cluster.Node, database int, pages float64, into *sample) error {
	conn, weight := &pacedConn{conn: s.Client.Conn(master).Database(database)}, float64(master.Info.KeysIn(database))/(pages*pageKeys)
	for range int(pages) {
		replies := conn.pipeline(ctx, slices.Repeat([]cluster.Command{{"RANDOMKEY"}}, pageKeys)...)
		if err := replies.Err(); err != nil {
			return err
		}
		names := list.Map(slices.DeleteFunc(replies, cluster.Reply.IsNil), cluster.Reply.Text)
		keys := s.keysAmong(slices.DeleteFunc(names, keyname.IsToken), master, database)
		s.count(keys, int64(weight*pageKeys))
		if err := s.deliver(ctx, conn, keys, func(conn *pacedConn, keys []Key) error { return s.measure(ctx, conn, keys, weight, into) }); err != nil {
			return err
		}
	}
	return nil
}

func (s *Scan) measure(ctx context.Context, conn *pacedConn, keys []Key, weight float64, into *sample) error {
	sizes, err := s.askEach(ctx, conn, keys, memoryUsage)
	if err != nil {
		return err
	}
	ttls, err := s.askEach(ctx, conn, keys, func(key string) cluster.Command { return cluster.Command{"PTTL", key} })
	var measured []sampled
	for i, key := range keys {
		if name := key.Name[:min(len(key.Name), sampledNameBytes)]; sizes[i].Int() > 0 { // or it has gone
			measured = append(measured, sampled{strings.Clone(name), "", sizes[i].Int(), weight, cluster.KeySlot(key.Name), ttls[i].Int() == -1, name != key.Name})
		}
	}
	into.add(measured)
	return err
}
