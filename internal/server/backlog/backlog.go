// Package backlog holds the names of keys that have changed and are still to be copied.
//
// A key is handed to one worker at a time, so an old value never overwrites a newer one. It is
// taken before it is read, so a change during its copy puts it in again.
package backlog

import (
	"container/heap"
	"sync"
	"sync/atomic"
	"time"
)

// KeyOverhead is the memory that a name takes besides its bytes.
const KeyOverhead = 100

// Backlog is safe for concurrent use. It keeps each time as the duration since it was made.
type Backlog struct {
	start    time.Time
	maxBytes int
	rushing  atomic.Bool

	mu      sync.Mutex
	keys    map[string]state
	bytes   int
	queue   queue
	big     map[string]bigKey
	batches map[*Batch]bool
}

type state struct {
	changed time.Duration // the first change since it was last taken, or 0
	taken   bool
}

// bigKey is a key that was postponed. It waits in Backlog.big, and not in the queue.
type bigKey struct {
	cost, due time.Duration
	copies    int // in a row, each of which was followed by a change before the next was due
}

// Batch is keys that one worker has taken.
type Batch struct {
	Keys []string
	More bool // other keys may be due

	oldest time.Duration
	big    bool
}

// New returns an empty backlog.
func New(maxBytes int) *Backlog {
	return &Backlog{start: time.Now(), maxBytes: maxBytes, keys: map[string]state{}, big: map[string]bigKey{}, batches: map[*Batch]bool{}}
}

// now is never 0, which stands for no change.
func (b *Backlog) now() time.Duration { return time.Since(b.start) + 1 }

// Add notes that a key has changed. It returns false if there is no room for it.
func (b *Backlog) Add(key []byte) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	s, known := b.keys[string(key)]
	if !known {
		if b.bytes > 0 && b.bytes+len(key)+KeyOverhead > b.maxBytes {
			return false
		}
		b.bytes += len(key) + KeyOverhead
	}
	if s.changed == 0 {
		b.put(string(key), state{b.now(), s.taken})
	}
	return true
}

func (b *Backlog) put(key string, s state) {
	b.keys[key] = s
	if _, postponed := b.big[key]; !postponed && !s.taken {
		heap.Push(&b.queue, queued{key, s.changed})
	}
}

// AddTaken adds every key that is being copied, after a change for which no key was named.
func (b *Backlog) AddTaken() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for batch := range b.batches {
		for _, key := range batch.Keys {
			b.addIfTaken(key)
		}
	}
}

func (b *Backlog) addIfTaken(key string) {
	if b.keys[key].changed == 0 {
		b.keys[key] = state{b.now(), true}
	}
}

// Changed reports whether a key has been added since it was last taken.
func (b *Backlog) Changed(key string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.keys[key].changed != 0
}

// Take returns a big key that is due, or else the oldest keys, or nil.
func (b *Backlog) Take(most int) *Batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.now()
	for key, big := range b.big {
		switch s, known := b.keys[key]; {
		case s.taken || now < big.due && (!b.rushing.Load() || !known):
		case known:
			return b.take(&Batch{Keys: []string{key}, More: true, oldest: s.changed, big: true})
		default:
			delete(b.big, key)
		}
	}
	if len(b.queue) == 0 {
		return nil
	}
	batch := &Batch{Keys: make([]string, min(most, len(b.queue))), oldest: b.queue[0].changed}
	for i := range batch.Keys {
		batch.Keys[i] = b.queue[0].key
		heap.Pop(&b.queue)
	}
	batch.More = len(b.queue) > 0
	return b.take(batch)
}

func (b *Backlog) take(batch *Batch) *Batch {
	for _, key := range batch.Keys {
		b.keys[key] = state{taken: true}
	}
	b.batches[batch] = true
	return batch
}

// Claim takes a scan's keys, but for those in the backlog, which are read later anyway. It reuses the slice.
func (b *Backlog) Claim(keys []string) *Batch {
	b.mu.Lock()
	defer b.mu.Unlock()
	batch := &Batch{Keys: keys[:0], oldest: b.now()}
	for _, key := range keys {
		if _, known := b.keys[key]; known {
			b.addIfTaken(key)
			continue
		}
		b.keys[key], b.bytes = state{taken: true}, b.bytes+len(key)+KeyOverhead
		batch.Keys = append(batch.Keys, key)
	}
	b.batches[batch] = true
	return batch
}

// Postpone spaces out the copies of a taken key that was costly. It returns the time until
// the next, and how many there have been in a row.
func (b *Backlog) Postpone(key string, cost time.Duration) (interval time.Duration, copies int) {
	const spacing = 20 // a big key waits this many times as long as its last copy took
	b.mu.Lock()
	defer b.mu.Unlock()
	interval, copies = spacing*cost, b.big[key].copies+1
	b.big[key] = bigKey{cost: cost, due: b.now() + interval, copies: copies}
	return interval, copies
}

// Done gives a batch back.
func (b *Backlog) Done(batch *Batch) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.batches, batch)
	if batch.big && b.big[batch.Keys[0]].due <= b.now() { // it was not postponed again
		delete(b.big, batch.Keys[0])
	}
	for _, key := range batch.Keys {
		if changed := b.keys[key].changed; changed != 0 {
			b.put(key, state{changed: changed})
		} else {
			delete(b.keys, key)
			b.bytes -= len(key) + KeyOverhead
		}
	}
}

// Rush makes every key due at once, until it is turned off.
func (b *Backlog) Rush(on bool) { b.rushing.Store(on) }

// Stats describe the keys that are waiting or being copied.
type Stats struct {
	Keys     int
	Age      time.Duration // of the oldest change
	SmallAge time.Duration // the same, without the postponed keys
	BigCost  time.Duration // of copying each postponed key once
}

// Stats returns the state of the backlog.
func (b *Backlog) Stats() Stats {
	b.mu.Lock()
	defer b.mu.Unlock()
	stats, now := Stats{Keys: len(b.keys)}, b.now()
	count := func(changed time.Duration, big bool) {
		if stats.Age = max(stats.Age, now-changed); !big {
			stats.SmallAge = max(stats.SmallAge, now-changed)
		}
	}
	if len(b.queue) > 0 {
		count(b.queue[0].changed, false)
	}
	for batch := range b.batches {
		count(batch.oldest, batch.big)
	}
	for key, big := range b.big {
		s, known := b.keys[key]
		if known {
			stats.BigCost += big.cost
		}
		if s.changed != 0 {
			count(s.changed, true)
		}
	}
	return stats
}

type queued struct {
	key     string
	changed time.Duration
}

// queue is a heap with the oldest change first.
type queue []queued

func (q queue) Len() int           { return len(q) }
func (q queue) Less(i, j int) bool { return q[i].changed < q[j].changed }
func (q queue) Swap(i, j int)      { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(entry any)    { *q = append(*q, entry.(queued)) }

// Pop returns nothing, which saves an allocation for each key.
func (q *queue) Pop() any {
	last := len(*q) - 1
	(*q)[last], *q = queued{}, (*q)[:last]
	return nil
}
