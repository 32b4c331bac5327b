package reshard

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/rcm-cli/rcm/internal/move/migrate"
	"github.com/rcm-cli/rcm/internal/move/moverisk"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrNoRoom means that a target, or a replica of it, would pass its maxmemory.
var ErrNoRoom = migrate.ErrNoRoom

func (m *Mover) roomIn(s *cluster.Snapshot, target *cluster.Node) migrate.Room {
	if target.Info["used_memory"] == "" {
		m.notef(LevelWarning, "INFO is denied or renamed, so memory, versions and key sizes were not checked")
	}
	return migrate.RoomIn(s, target, m.options.AllowEviction)
}

// Room returns how many bytes of keys each master and its replicas can take in.
// Masters without a limit are left out.
func (m *Mover) Room(s *cluster.Snapshot) map[cluster.NodeID]int64 {
	rooms := map[cluster.NodeID]int64{}
	for _, master := range s.LiveMasters() {
		if bytes := m.roomIn(s, master).Bytes; bytes != migrate.Unlimited {
			rooms[master.ID] = migrate.Unpadded(max(bytes, 0))
		}
	}
	return rooms
}

func (j *Job) checkRoom(target *cluster.Node) error {
	bytes := j.bytesTo[target.ID]
	if left := j.mover.roomIn(j.snapshot, target); !j.collects && bytes > max(left.Bytes, 0) {
		return left.Refuse(bytes)
	}
	risks, err := moverisk.OfMemory(j.snapshot, target, bytes)
	if j.noteRisks(risks...); j.collects && len(risks) > 0 {
		j.evicting = append(j.evicting, target.ID)
	}
	return err
}

// estimate returns the memory that the counted keys take.
func (m *Mover) estimate(ctx context.Context, s *cluster.Snapshot, r route, counts slotstats.Counts) (int64, error) {
	weights, err := m.weigh(ctx, r.source, counts, isTight(m.roomIn(s, r.target.Node).Bytes, r.source))
	return slotstats.Total(weights), err
}

// isTight reports whether an average is not good enough: the slots that move may
// hold far more than their share of the source's data.
func isTight(room int64, source migrate.Endpoint) bool {
	return room < migrate.Padded(source.DataBytes())
}

// weigh returns the memory of each counted slot, by measuring or by the average.
func (m *Mover) weigh(ctx context.Context, source migrate.Endpoint, counts slotstats.Counts, measure bool) (map[cluster.Slot]int64, error) {
	weights := map[cluster.Slot]int64{}
	if measure {
		err := slotstats.Measure(ctx, source.Conn, slotstats.Databases(source.Node), counts, func(key slotstats.Key) { weights[key.Slot] += key.Bytes })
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
	mayEvict bool
	lastRoom atomic.Int64

	mu       sync.Mutex
	idle     *sync.Cond
	reserved int64
}

func (m *Mover) newBudget(s *cluster.Snapshot, target *cluster.Node, mayEvict bool) *budget {
	b := &budget{mover: m, shard: migrate.LiveShard(s, target), mayEvict: mayEvict}
	b.idle = sync.NewCond(&b.mu)
	b.lastRoom.Store(migrate.RoomIn(s, target, mayEvict).Bytes)
	return b
}

// read asks the shard how much room it has now. A replica that does not answer
// is skipped.
func (b *budget) read(ctx context.Context) (migrate.Room, error) {
	infos, err := each.Map(b.shard, func(n *cluster.Node) (cluster.Info, error) {
		info, err := b.mover.client.Conn(n).Info(ctx, "memory")
		if !n.IsMaster() || cluster.Unavailable(err) {
			err = nil
		}
		return info, err
	})
	left := migrate.Room{Bytes: migrate.Unlimited}
	if err != nil {
		return left, err
	}
	for i, info := range infos {
		left.Shrink(b.shard[i], info, b.mayEvict)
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
		if fitting = w.upTo(func(bytes int64) bool { return bytes == 0 || migrate.Padded(bytes) <= left.Bytes-b.reserved }); !fitting.slots.IsZero() {
			break
		}
		if b.reserved == 0 {
			return w, nil, left.Refuse(migrate.Padded(w.bytes()))
		}
		b.idle.Wait() // part of what others have reserved is counted as used too
	}
	held := migrate.Padded(fitting.bytes())
	b.reserved += held
	return fitting, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.reserved -= held
		b.idle.Broadcast()
	}, nil
}
