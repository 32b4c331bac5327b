package reshard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/internal/migrate"
	"github.com/rcm-cli/rcm/internal/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrNoRoom means that a target, or a replica of it, would pass its maxmemory.
var ErrNoRoom = errors.New("not enough memory")

const unlimited = math.MaxInt64

// padded allows for what MEMORY USAGE leaves out, and for buffers on the way.
func padded(bytes int64) int64 { return bytes + bytes/4 }

// room is the memory that a shard has left, which is that of its fullest node.
type room struct {
	bytes int64
	node  *cluster.Node
	info  cluster.Info
}

// shrink takes one more node of the shard into account.
func (r *room) shrink(node *cluster.Node, info cluster.Info, allowEviction bool) {
	limit := info.Int("maxmemory")
	if limit == 0 || allowEviction && info["maxmemory_policy"] != "noeviction" {
		return
	}
	margin := limit / 20 // for what clients write meanwhile
	bytes := limit - margin - info.Int("used_memory") + info.Int("mem_not_counted_for_evict")
	if node.Info.Int("repl_backlog_active") == 1 && bytes > 0 {
		// Until the backlog is full, each key that arrives is stored there too.
		bytes -= min(max(node.Info.Int("repl_backlog_size")-info.Int("mem_replication_backlog"), 0), bytes/2)
	}
	if bytes < r.bytes {
		*r = room{bytes, node, info}
	}
}

func (r room) refuse(needed int64) error {
	fate := "refuse writes"
	switch {
	case r.node.IsReplica():
		fate = "not fit its master's data"
	case strings.HasPrefix(r.info["maxmemory_policy"], "allkeys"), strings.HasPrefix(r.info["maxmemory_policy"], "volatile"):
		fate = "evict keys"
	}
	return fmt.Errorf("%w: %s would %s; it has room for %s under its maxmemory of %s, and the slots need about %s",
		ErrNoRoom, r.node, fate, phrase.Bytes(r.bytes), phrase.Bytes(r.info.Int("maxmemory")), phrase.Bytes(needed))
}

func liveShard(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool { return n.Reachable() && (n.ID == master.ID || n.MasterID == master.ID) })
}

func (m *Mover) roomIn(s *cluster.Snapshot, target *cluster.Node) room {
	left := room{bytes: unlimited}
	for _, node := range liveShard(s, target) {
		if node.Info["used_memory"] == "" {
			m.notef(LevelWarning, "INFO is denied or renamed, so memory, versions and key sizes were not checked")
		}
		left.shrink(node, node.Info, m.options.AllowEviction)
	}
	return left
}

func (m *Mover) checkRoom(s *cluster.Snapshot, target *cluster.Node, bytes int64) error {
	if left := m.roomIn(s, target); bytes > max(left.bytes, 0) {
		return left.refuse(bytes)
	}
	return nil
}

// estimate returns the memory that the counted keys take.
func (m *Mover) estimate(ctx context.Context, s *cluster.Snapshot, r route, counts census.Counts) (int64, error) {
	weights, err := m.weigh(ctx, r.source, counts, isTight(m.roomIn(s, r.target.Node).bytes, r.source))
	return total(weights), err
}

// isTight reports whether an average is not good enough: the slots that move may
// hold far more than their share of the source's data.
func isTight(room int64, source migrate.End) bool { return room < padded(source.DataBytes()) }

// weigh returns the memory of each counted slot, by measuring or by the average.
func (m *Mover) weigh(ctx context.Context, source migrate.End, counts census.Counts, measure bool) (map[cluster.Slot]int64, error) {
	weights := map[cluster.Slot]int64{}
	if measure {
		err := census.Measure(ctx, source.Conn, census.Databases(source.Node), counts, func(key census.Key) { weights[key.Slot] += key.Bytes })
		if !cluster.Unavailable(err) {
			return weights, err
		}
		m.notef(LevelWarning, "could not measure keys, so their average size is assumed: %v", err)
	}
	average := source.BytesPerKey()
	for slot, count := range counts {
		weights[slot] = count * average
	}
	return weights, nil
}

// budget shares a target's room among the sources that fill it at once.
type budget struct {
	mover    *Mover
	shard    []*cluster.Node
	lastRoom atomic.Int64

	mu       sync.Mutex
	idle     *sync.Cond
	reserved int64
}

func (m *Mover) newBudget(s *cluster.Snapshot, target *cluster.Node) *budget {
	b := &budget{mover: m, shard: liveShard(s, target)}
	b.idle = sync.NewCond(&b.mu)
	b.lastRoom.Store(m.roomIn(s, target).bytes)
	return b
}

// read asks the shard how much room it has now. A replica that does not answer
// is passed over.
func (b *budget) read(ctx context.Context) (room, error) {
	type reading struct {
		info cluster.Info
		err  error
	}
	left := room{bytes: unlimited}
	for i, r := range cluster.AskAll(b.shard, func(n *cluster.Node) reading {
		info, err := b.mover.client.Conn(n).Info(ctx, "memory")
		return reading{info, err}
	}) {
		if r.err != nil && b.shard[i].IsMaster() && !cluster.Unavailable(r.err) {
			return left, r.err
		}
		left.shrink(b.shard[i], r.info, b.mover.options.AllowEviction)
	}
	b.lastRoom.Store(left.bytes)
	return left, nil
}

// reserve cuts a window down to what fits, and holds that much until release.
func (b *budget) reserve(ctx context.Context, w window) (fitting window, release func(), err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for {
		// Read under the lock, so that no window ends between reading and reserving.
		left, err := b.read(ctx)
		if err != nil {
			return w, nil, err
		}
		if fitting = w.upTo(func(bytes int64) bool { return bytes == 0 || padded(bytes) <= left.bytes-b.reserved }); !fitting.slots.IsZero() {
			break
		}
		if b.reserved == 0 {
			return w, nil, left.refuse(padded(w.bytes()))
		}
		b.idle.Wait() // part of what others have reserved is counted as used too
	}
	held := padded(fitting.bytes())
	b.reserved += held
	return fitting, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.reserved -= held
		b.idle.Broadcast()
	}, nil
}
