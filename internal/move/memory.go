package move

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// unlimited is the room of a node without a maxmemory.
const unlimited = math.MaxInt64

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
	return leastRoom(list.Map(liveShard(s, master), func(n *cluster.Node) Room { return roomOn(n, n.Info, allowEviction) }))
}

func leastRoom(rooms []Room) Room {
	return slices.MinFunc(append(rooms, Room{Bytes: unlimited}), func(a, b Room) int { return cmp.Compare(a.Bytes, b.Bytes) })
}

// roomOn returns the room of one node, given its INFO memory.
func roomOn(node *cluster.Node, info cluster.Info, allowEviction bool) Room {
	limit := info.Int("maxmemory")
	if limit == 0 || allowEviction && info["maxmemory_policy"] != "noeviction" {
		return Room{Bytes: unlimited}
	}
	bytes := limit - spare(limit) - info.Int("used_memory") + info.Int("mem_not_counted_for_evict")
	if node.Info.Int("repl_backlog_active") == 1 && bytes > 0 {
		// Until the backlog is full, each key that arrives is stored there too.
		bytes -= min(max(node.Info.Int("repl_backlog_size")-info.Int("mem_replication_backlog"), 0), bytes/2)
	}
	return Room{bytes, node, info}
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
		m.notef(advice.Warning, "INFO is denied or renamed, so memory, versions and key sizes were not checked")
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

func (j *Job) checkRoom(id cluster.NodeID) error {
	target, bytes := j.snapshot.Node(id), j.bytesTo[id]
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
func isTight(room int64, source endpoint.Endpoint) bool { return room < Padded(source.DataBytes()) }

// weigh returns the memory of each counted slot, by measuring or by the average.
func (m *Mover) weigh(ctx context.Context, source endpoint.Endpoint, counts slotstats.Counts, measure bool) (slotstats.Sizes, error) {
	weights := slotstats.Sizes{}
	if measure {
		err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), counts, func(key slotstats.Key) { weights[key.Slot] += key.Bytes })
		if !cluster.Unavailable(err) {
			return weights, err
		}
		m.notef(advice.Warning, "could not measure keys, so their average size is assumed: %v", err)
	}
	average := source.BytesPerKey()
	for slot, count := range counts {
		weights[slot] = count * average
	}
	return weights, nil
}

// intake is what the sources that fill one target at once share: above all, its room.
type intake struct {
	client    *cluster.Client
	shard     []*cluster.Node
	mayEvict  bool
	lastRoom  atomic.Int64
	exclusive sync.Mutex // see [method.Limits]

	mu       sync.Mutex
	idle     *sync.Cond
	reserved int64
}

func newIntake(client *cluster.Client, s *cluster.Snapshot, target *cluster.Node, mayEvict bool) *intake {
	in := &intake{client: client, shard: liveShard(s, target), mayEvict: mayEvict}
	in.idle = sync.NewCond(&in.mu)
	in.lastRoom.Store(RoomIn(s, target, mayEvict).Bytes)
	return in
}

// readRoom asks a node how much room it has now. A replica that does not answer is skipped.
func (in *intake) readRoom(ctx context.Context, node *cluster.Node) (Room, error) {
	info, err := in.client.Conn(node).Info(ctx, "memory")
	if !node.IsMaster() || cluster.Unavailable(err) {
		err = nil
	}
	return roomOn(node, info, in.mayEvict), err
}

// reserve cuts a window down to what fits, and holds that much until release.
func (in *intake) reserve(ctx context.Context, w window) (_ window, release func(), err error) {
	fitting := w
	in.mu.Lock()
	defer in.mu.Unlock()
	for {
		// Read under the lock, so that no window ends between reading and reserving.
		rooms, err := list.MapAtOnce(in.shard, func(n *cluster.Node) (Room, error) { return in.readRoom(ctx, n) })
		if err != nil {
			return w, nil, err
		}
		left := leastRoom(rooms)
		in.lastRoom.Store(left.Bytes)
		fitting.slots = lowestThatFit(w.slots, w.weights, func(bytes int64) bool { return bytes == 0 || Padded(bytes) <= left.Bytes-in.reserved })
		if !fitting.slots.IsZero() {
			break
		}
		if in.reserved == 0 {
			return w, nil, left.refuse(Padded(w.bytes()))
		}
		in.idle.Wait() // keys that are on their way count as both reserved and used, so more may fit later
	}
	held := Padded(fitting.bytes())
	in.reserved += held
	return fitting, func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		in.reserved -= held
		in.idle.Broadcast()
	}, nil
}
