package arrival

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type position struct {
	replicationID string // empty if the place is not known
	offset        int64
}

func positionOf(info cluster.Info) position {
	return position{info["master_replid"], info.Int("master_repl_offset")}
}

// reached returns how far a node got in the stream with the given ID. A node that is promoted
// or restarts begins a new stream, and remembers the ID and its end of the one before.
func reached(info cluster.Info, replicationID string) (offset int64, known bool) {
	switch replicationID {
	case "":
	case info["master_replid"]:
		return info.Int("master_repl_offset"), true
	case info["master_replid2"]:
		return info.Int("second_repl_offset") - 1, true
	}
	return 0, false
}

// isLackedBy reports whether a new master lacks the writes up to p. If it does not know p's
// stream, a promoted replica never had them, while a node that restarted may have them from its AOF.
func (p position) isLackedBy(info cluster.Info, promoted bool) bool {
	if offset, known := reached(info, p.replicationID); known {
		return offset < p.offset
	}
	return promoted && p.replicationID != ""
}

func isReplaced(before, now *cluster.Node) bool {
	return before.ID != now.ID || before.Info["run_id"] != now.Info["run_id"]
}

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

// Sent records what has left a source's open slots, to tell whether a fault has brought deleted
// keys back. A failover of the source can do that in two ways. On Redis the promoted replica
// has no slot open, so a client's DEL there misses a key that has moved. And a replica that was
// behind still has moved keys, and sends again those that clients have deleted on the target.
//
// Neither leaves a trace, so any command that can delete counts. One goroutine may use it at a time.
type Sent struct {
	master *cluster.Node
	slots  cluster.SlotSet // that are open, and may have keys on the target
	bursts []sentBurst
	last   position

	// The statistics from before the first of those slots opened.
	source map[cluster.NodeID]counters // of each node of the shard
	target counters

	failover *sourceFailover
}

// Receipt says what a burst of MIGRATE has done.
type Receipt struct {
	// Slots are those whose keys were sent, with or without an error.
	Slots cluster.SlotSet
	// LastKey is the last key of the last MIGRATE that worked.
	LastKey  string
	Database int
	// Migrates counts those that worked. Each reaches the source's replicas as one DEL.
	Migrates int
	// Source is the source's INFO replication afterwards. It is empty if that was not read.
	Source cluster.Info
}

// Add takes one MIGRATE into account, if there were keys for one.
func (r *Receipt) Add(keys []string, reply cluster.Reply) {
	if len(keys) == 0 {
		return
	}
	r.Slots = r.Slots.Union(cluster.SlotsOf(cluster.KeySlot(keys[0])))
	if reply.Text() == "OK" {
		r.LastKey, r.Migrates = keys[len(keys)-1], r.Migrates+1
	}
}

type sentBurst struct {
	offset   int64 // 0 if the source did not tell
	migrates int
}

type sourceFailover struct {
	slots cluster.SlotSet
	// behind says that the new master still has keys that had moved, and unaware that it has no slot open.
	behind, unaware bool
	// migrates is how many of the promoted replica's DEL commands came from MIGRATE.
	migrates int64
}

// NewSent starts the record of a master's shard.
func NewSent(master *cluster.Node) *Sent {
	return &Sent{master: master, source: map[cluster.NodeID]counters{}}
}

// Close forgets the slots that have their new owner.
func (s *Sent) Close(slots cluster.SlotSet) { s.slots = s.slots.Minus(slots) }

// Begin precedes a window, of which some slots may be open already.
func (s *Sent) Begin(ctx context.Context, replicas []endpoint.Endpoint, m *Manifest, open cluster.SlotSet) {
	if s.slots.IsZero() && s.failover == nil {
		s.bursts = slices.DeleteFunc(s.bursts, func(b sentBurst) bool { return b.offset == 0 })
		for id, c := range m.before {
			if id == s.master.ID {
				s.source[id] = c
			} else {
				s.target = c
			}
		}
		for i, r := range cluster.AskAll(replicas, func(n endpoint.Endpoint) counters { return read(ctx, n.Conn.WithTimeout(time.Second)) }) {
			if r.err == nil { // or else an earlier reading serves
				s.source[replicas[i].ID] = r
			}
		}
	}
	s.slots = s.slots.Union(open)
}

// Note follows a burst.
func (s *Sent) Note(burst Receipt) {
	at := positionOf(burst.Source)
	s.slots, s.bursts = s.slots.Union(burst.Slots), append(s.bursts, sentBurst{at.offset, burst.Migrates})
	if burst.Migrates > 0 && at.replicationID != "" {
		s.last = at
	}
}

// Follow takes the shard's master from a newer snapshot.
func (s *Sent) Follow(master *cluster.Node) {
	former, promoted := s.master, s.master.ID != master.ID
	s.master = master
	if !isReplaced(former, master) {
		return
	}
	bursts, last := s.bursts, s.last
	if s.bursts, s.last = nil, (position{}); s.slots.IsZero() {
		return
	}
	s.failover = &sourceFailover{slots: s.slots, behind: last.isLackedBy(master.Info, promoted), unaware: promoted && !compat.ReplicatesSetSlot.On(master)}
	if end, known := reached(master.Info, last.replicationID); known && promoted {
		s.failover.migrates = migratesBetween(bursts, s.source[master.ID].offset, end)
	}
}

func migratesBetween(bursts []sentBurst, after, upTo int64) (count int64) {
	for _, b := range bursts {
		if b.offset == 0 || after < b.offset && b.offset <= upTo {
			count += int64(b.migrates)
		}
	}
	return count
}

// Revived returns the slots in which a failover may have brought deleted keys back. Clients can
// cause that until the slots are open again, so it goes on looking until they are closed.
func (s *Sent) Revived(ctx context.Context, source cluster.Conn, closed cluster.SlotSet) cluster.SlotSet {
	f := s.failover
	if f == nil {
		return cluster.SlotSet{}
	}
	revived := f.unaware && s.MayHaveDeleted(ctx, source) || f.behind && mayHaveDeleted(ctx, s.target.conn, s.target, 0)
	if revived || f.slots.Minus(closed).IsZero() {
		s.failover = nil
	}
	if !revived {
		return cluster.SlotSet{}
	}
	return f.slots
}

// MayHaveDeleted reports whether clients may have deleted keys on the source since its slots opened.
func (s *Sent) MayHaveDeleted(ctx context.Context, source cluster.Conn) bool {
	var own int64
	if s.failover != nil {
		own = s.failover.migrates
	}
	return mayHaveDeleted(ctx, source, s.source[s.master.ID], own)
}

// mayHaveDeleted reports whether a node has run more commands that can delete than rcm's own.
func mayHaveDeleted(ctx context.Context, conn cluster.Conn, before counters, own int64) bool {
	if before.runID == "" {
		return true
	}
	now, check := read(ctx, conn), removalCheck{reads: map[string]bool{}}
	check.noteReads(ctx, now)
	return !now.continues(before) || now.flushes > before.flushes || check.calls(before, now) > own
}
