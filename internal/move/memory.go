package move

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// unlimited is the room of a node without a maxmemory.
const unlimited = math.MaxInt64

// ErrNoRoom means that a target, or a replica of it, would pass its maxmemory.
var ErrNoRoom = errors.New("not enough memory")

// Padded allows for what MEMORY USAGE leaves out, and for buffers on the way.
func Padded(bytes int64) int64 { return bytes + bytes/4 }

// spare returns the part of a maxmemory that is left for what clients write meanwhile.
func spare(maxmemory int64) int64 { return maxmemory / 20 }

// Room is the memory that a shard has left, which is that of its fullest node.
type Room struct {
	Bytes int64
	node  *cluster.Node
	info  cluster.Info
}

// liveShard returns a master and those of its replicas that answer.
func liveShard(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool { return n.Reachable() && (n.ID == master.ID || n.MasterID == master.ID) })
}

// RoomIn returns the room that a master's shard had when it was observed.
func RoomIn(s *cluster.Snapshot, master *cluster.Node, allowEviction bool) Room {
	room := Room{Bytes: unlimited}
	for _, node := range liveShard(s, master) {
		room.shrink(node, node.Info, allowEviction)
	}
	return room
}

// shrink takes one more node of the shard into account, given its INFO memory.
func (r *Room) shrink(node *cluster.Node, info cluster.Info, allowEviction bool) {
	limit := info.Int("maxmemory")
	if limit == 0 || allowEviction && info["maxmemory_policy"] != "noeviction" {
		return
	}
	bytes := limit - spare(limit) - info.Int("used_memory") + info.Int("mem_not_counted_for_evict")
	if node.Info.Int("repl_backlog_active") == 1 && bytes > 0 {
		// Until the backlog is full, each key that arrives is stored there too.
		bytes -= min(max(node.Info.Int("repl_backlog_size")-info.Int("mem_replication_backlog"), 0), bytes/2)
	}
	if bytes < r.Bytes {
		*r = Room{bytes, node, info}
	}
}

// refuse returns the error for keys that do not fit.
func (r Room) refuse(needed int64) error {
	outcome := "refuse writes"
	switch {
	case r.node.IsReplica():
		outcome = "not fit its master's data"
	case strings.HasPrefix(r.info["maxmemory_policy"], "allkeys"), strings.HasPrefix(r.info["maxmemory_policy"], "volatile"):
		outcome = "evict keys"
	}
	return fmt.Errorf("%w: %s would %s; it has room for %s under its maxmemory of %s, and the keys need about %s",
		ErrNoRoom, r.node, outcome, phrase.Bytes(r.Bytes), phrase.Bytes(r.info.Int("maxmemory")), phrase.Bytes(needed))
}

func (m *Mover) roomIn(s *cluster.Snapshot, target *cluster.Node) Room {
	if target.Info["used_memory"] == "" {
		m.notef(Warning, "INFO is denied or renamed, so memory, versions and key sizes were not checked")
	}
	return RoomIn(s, target, m.options.AllowEviction)
}

// Room returns how many bytes of keys each master and its replicas can take in.
// Masters without a limit are left out.
func (m *Mover) Room(s *cluster.Snapshot) map[cluster.NodeID]int64 {
	rooms := map[cluster.NodeID]int64{}
	for _, master := range s.LiveMasters() {
		if bytes := m.roomIn(s, master).Bytes; bytes != unlimited {
			rooms[master.ID] = max(bytes, 0) / 5 * 4 // the inverse of Padded
		}
	}
	return rooms
}

func (j *Job) checkRoom(target *cluster.Node) error {
	bytes := j.bytesTo[target.ID]
	if left := j.mover.roomIn(j.snapshot, target); j.refuses && bytes > max(left.Bytes, 0) {
		return left.refuse(bytes)
	}
	risks, err := MemoryRisks(j.snapshot, target, bytes)
	if j.Risks = append(j.Risks, risks...); !j.refuses && len(risks) > 0 {
		j.evicting = append(j.evicting, target.ID)
	}
	return err
}

// isTight reports whether an average is not good enough: the slots that move may
// hold far more than their share of the source's data.
func isTight(room int64, source endpoint.Endpoint) bool {
	return room < Padded(source.DataBytes())
}

// weigh returns the memory of each counted slot, by measuring or by the average.
func (m *Mover) weigh(ctx context.Context, source endpoint.Endpoint, counts slotstats.Counts, measure bool) (slotstats.Sizes, error) {
	weights := slotstats.Sizes{}
	if measure {
		err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), counts, func(key slotstats.Key) { weights[key.Slot] += key.Bytes })
		if !cluster.Unavailable(err) {
			return weights, err
		}
		m.notef(Warning, "could not measure keys, so their average size is assumed: %v", err)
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
	mayEvict bool
	lastRoom atomic.Int64

	mu       sync.Mutex
	idle     *sync.Cond
	reserved int64
}

func (m *Mover) newBudget(s *cluster.Snapshot, target *cluster.Node, mayEvict bool) *budget {
	b := &budget{mover: m, shard: liveShard(s, target), mayEvict: mayEvict}
	b.idle = sync.NewCond(&b.mu)
	b.lastRoom.Store(RoomIn(s, target, mayEvict).Bytes)
	return b
}

// read asks the shard how much room it has now. A replica that does not answer
// is skipped.
func (b *budget) read(ctx context.Context) (Room, error) {
	infos, err := each.Map(b.shard, func(n *cluster.Node) (cluster.Info, error) {
		info, err := b.mover.client.Conn(n).Info(ctx, "memory")
		if !n.IsMaster() || cluster.Unavailable(err) {
			err = nil
		}
		return info, err
	})
	left := Room{Bytes: unlimited}
	if err != nil {
		return left, err
	}
	for i, info := range infos {
		left.shrink(b.shard[i], info, b.mayEvict)
	}
	b.lastRoom.Store(left.Bytes)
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
		if fitting = w.upTo(func(bytes int64) bool { return bytes == 0 || Padded(bytes) <= left.Bytes-b.reserved }); !fitting.slots.IsZero() {
			break
		}
		if b.reserved == 0 {
			return w, nil, left.refuse(Padded(w.bytes()))
		}
		b.idle.Wait() // keys that are on their way count as both reserved and used, so more may fit later
	}
	held := Padded(fitting.bytes())
	b.reserved += held
	return fitting, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.reserved -= held
		b.idle.Broadcast()
	}, nil
}
