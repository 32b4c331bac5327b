package arrival

import (
	"cmp"
	"context"
	"math"
	"sync"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Received records where in a target's replication stream the keys of each slot end. After a
// failover, that tells which slots the promoted replica lacks. It is safe for concurrent use.
type Received struct {
	readings sync.WaitGroup

	mu     sync.Mutex
	master *cluster.Node
	ends   map[cluster.Slot]position
	// unlocated has the last key of each burst whose end in the stream has not been read yet.
	// Those move to unproven if the master is replaced before it answers.
	unlocated, unproven map[cluster.Slot]sample
}

// unfinished stands for the offset at which a running atomic job will end.
const unfinished = math.MaxInt64

// NewReceived starts the record of a master's shard.
func NewReceived(master *cluster.Node) *Received {
	return &Received{master: master, ends: map[cluster.Slot]position{}, unlocated: map[cluster.Slot]sample{}, unproven: map[cluster.Slot]sample{}}
}

// ExpectJob precedes an atomic job, which can hand its slots over at any moment.
func (r *Received) ExpectJob(target endpoint.Endpoint, slots cluster.SlotSet) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for slot := range slots.All() {
		r.ends[slot] = position{target.Info["master_replid"], unfinished}
	}
}

// NoteJob follows a job that has handed its slots over.
func (r *Received) NoteJob(ctx context.Context, target endpoint.Endpoint, slots cluster.SlotSet) {
	r.locate(ctx, target, slots, sample{})
}

// NoteBurst reads the target's offset in the background, so that no slot stays open for longer.
func (r *Received) NoteBurst(ctx context.Context, target endpoint.Endpoint, burst Receipt) {
	last := sample{database: burst.Database, key: burst.LastKey}
	r.mu.Lock()
	defer r.mu.Unlock()
	for slot := range burst.Slots.All() {
		r.unlocated[slot] = cmp.Or(last, r.unlocated[slot])
	}
	if burst.Migrates > 0 {
		r.readings.Go(func() { r.locate(ctx, target, burst.Slots, last) })
	}
}

func (r *Received) locate(ctx context.Context, target endpoint.Endpoint, slots cluster.SlotSet, last sample) {
	info, err := target.Conn.Info(ctx, "replication")
	if err != nil || info["role"] != "master" {
		return
	}
	now := positionOf(info)
	r.mu.Lock()
	defer r.mu.Unlock()
	for slot := range slots.All() {
		// Readings may end out of order.
		if end := r.ends[slot]; end.offset < now.offset || end.offset == unfinished || end.replicationID != now.replicationID {
			r.ends[slot] = now
		}
		if r.unlocated[slot] == last {
			delete(r.unlocated, slot)
		}
	}
}

// Follow takes the shard's master from a snapshot during which nothing was sent. If that is a
// new master, it returns the slots whose keys did not all reach it.
func (r *Received) Follow(master *cluster.Node) cluster.SlotSet {
	replaced, promoted := isReplaced(r.master, master), r.master.ID != master.ID
	if replaced {
		r.readings.Wait()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	var lacking []cluster.Slot
	now := positionOf(master.Info)
	for slot, end := range r.ends {
		if replaced && end.isLackedBy(master.Info, promoted) {
			lacking = append(lacking, slot)
		}
		if end.replicationID != now.replicationID || end.offset == unfinished {
			r.ends[slot] = now
		}
	}
	for slot, last := range r.unlocated {
		if r.ends[slot] = now; len(lacking) > 0 { // the stream is in order, so it lacks the later bursts too
			lacking = append(lacking, slot)
		} else if replaced && last.key != "" {
			r.unproven[slot] = last
		}
	}
	r.master = master
	clear(r.unlocated)
	return cluster.SlotsOf(lacking...)
}

// Unproven judges a former master's last bursts by their last keys, once the target owns their
// slots. It returns the slots of those whose last key is missing.
func (r *Received) Unproven(ctx context.Context, target endpoint.Endpoint) (cluster.SlotSet, error) {
	var lacking []cluster.Slot
	for slot, last := range r.unproven {
		if !target.Slots.Has(slot) || !target.Slots.Has(cluster.KeySlot(last.key)) {
			continue
		}
		reply := pipeline.AskingIfMoved(ctx, target.Conn.Database(last.database), "EXISTS", last.key)[0]
		if reply.Err != nil && !cluster.Unavailable(reply.Err) {
			return cluster.SlotsOf(lacking...), reply.Err
		}
		if delete(r.unproven, slot); reply.Int() == 0 {
			lacking = append(lacking, slot)
		}
	}
	return cluster.SlotsOf(lacking...), nil
}
