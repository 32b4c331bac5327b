package replicas

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrDemoted means that the watched master has failed over.
var ErrDemoted = errors.New("is no longer a master")

// DivergedError says that a replica does not hold what its master has taken in.
type DivergedError struct {
	Replica, Master *cluster.Node
	nodestate.Divergence
}

func (e *DivergedError) Error() string { return e.Text().String() }

// Text implements [advice.Texter].
func (e *DivergedError) Text() advice.Text {
	return advice.Textf("%s has diverged from its master %s: %s. The master has the keys, and a failover would lose them; %s",
		e.Replica, e.Master, e.Divergence, nodestate.ResyncAdvice(e.Replica, e.Master, e.Divergence))
}

// compare finds the slots in which the key counts differ. Where slots may not be counted, it compares the totals.
func (w *Watch) compare(ctx context.Context, replica *cluster.Node, slots cluster.SlotSet) (nodestate.Divergence, error) {
	if replica.View != nil && replica.View.Member(w.master.ID) != nil {
		// Redis 8.4 counts no key in a slot that it does not know to be its master's.
		slots = slots.Intersect(replica.View.Member(w.master.ID).Slots)
	}
	d, err := w.compareCounts(ctx, replica, slots, false)
	// Totals cannot be compared while Redis trims migrated slots, which each node does at its own pace.
	const trimming = "cluster_slot_migration_active_trim_running"
	if cluster.Unavailable(err) && w.master.Info.Int(trimming)+replica.Info.Int(trimming) == 0 {
		d, err = w.compareCounts(ctx, replica, cluster.SlotsOf(0), true)
		d.Slots = cluster.SlotSet{}
	}
	return d, err
}

// compareCounts allows for clients' writes: it counts on the master, on the replica once that has caught
// up, and on the master again. A slot differs only if the replica's count is outside the other two, on
// the same side, round after round. Each database is compared by itself, since a Valkey replica can
// come to write to the wrong one. With totals, all of a database's keys count as slot 0.
func (w *Watch) compareCounts(ctx context.Context, replica *cluster.Node, slots cluster.SlotSet, totals bool) (nodestate.Divergence, error) {
	count := func(node *cluster.Node) (map[int]slotstats.Counts, error) {
		info, err := w.conn(node).Info(ctx, "keyspace")
		byDatabase := map[int]slotstats.Counts{}
		for _, db := range info.Databases() {
			if byDatabase[db] = (slotstats.Counts{0: info.KeysIn(db)}); !totals && err == nil {
				byDatabase[db], err = slotstats.Count(ctx, w.conn(node), []int{db}, slots)
			}
		}
		return byDatabase, err
	}
	// A slot that changes all the time passes one round in three by chance.
	const rounds = 16
	gaps := map[int]slotstats.Counts{}
	for round := 0; round < rounds && !slots.IsZero(); round++ {
		first, err := count(w.master)
		if err != nil {
			return nodestate.Divergence{}, err
		}
		linked, err := w.catchUp(ctx)
		if err != nil || !slices.Contains(linked, replica) {
			return nodestate.Divergence{}, err
		}
		copied, err := count(replica)
		if nodestate.OfError(err) == nodestate.Down {
			_, err = w.catchUp(ctx) // reports the replica, if it stays down
			return nodestate.Divergence{}, err
		}
		last, lastErr := count(w.master)
		if err := errors.Join(err, lastErr); err != nil {
			return nodestate.Divergence{}, err
		}
		if round == 0 {
			for _, db := range slices.AppendSeq(slices.Collect(maps.Keys(first)), maps.Keys(copied)) {
				gaps[db] = nil
			}
		}
		var differing cluster.SlotSet
		for db, before := range gaps {
			suspect := slots
			if round > 0 {
				suspect = slotstats.Slots(before)
			}
			gaps[db], suspect = lastingGaps(suspect, before, first[db], copied[db], last[db])
			differing = differing.Union(suspect)
		}
		slots = differing
	}
	d := nodestate.Divergence{Slots: slots}
	for _, inDatabase := range gaps {
		for _, gap := range inDatabase {
			d.Missing, d.Extra = d.Missing+max(-gap, 0), d.Extra+max(gap, 0)
		}
	}
	return d, nil
}

// lastingGaps returns how far the replica's counts (copied) lie outside the master's (first and last),
// in the slots that were off in the same direction in any previous round (before).
func lastingGaps(slots cluster.SlotSet, before, first, copied, last slotstats.Counts) (slotstats.Counts, cluster.SlotSet) {
	gaps := slotstats.Counts{}
	for slot := range slots.All() {
		low, high := min(first[slot], last[slot]), max(first[slot], last[slot])
		if gap := copied[slot] - min(max(copied[slot], low), high); gap != 0 && gap*before[slot] >= 0 {
			gaps[slot] = gap
		}
	}
	return gaps, slotstats.Slots(gaps)
}

// Diverged returns the linked replicas that do not hold what their masters do, have
// rejected their commands, or could not be compared with them in the given time.
func Diverged(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, replicas []*cluster.Node, maxWait time.Duration) map[cluster.NodeID]nodestate.Divergence {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	all := map[cluster.NodeID]nodestate.Divergence{}
	for i, d := range cluster.AskAll(replicas, func(replica *cluster.Node) nodestate.Divergence { return divergence(ctx, client, s, replica) }) {
		if d.IsCertain() || d.Rejected > 0 || d.Uncompared {
			all[replicas[i].ID] = d
		}
	}
	return all
}

// HasCaughtUp waits for a replica to link to its master and run all that the master has been given.
func HasCaughtUp(ctx context.Context, client *cluster.Client, master, replica *cluster.Node, maxWait time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, maxWait)
	defer cancel()
	w := newWatch(client, master, unnoted, replica)
	w.online = append(w.online, replica.ID)
	linked, _ := w.catchUp(ctx) // the list is empty after any error
	return len(linked) > 0
}

func divergence(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, replica *cluster.Node) (d nodestate.Divergence) {
	master := s.Node(replica.MasterID)
	if link, _ := nodestate.LinkOf(s, replica); link != nodestate.LinkUp || master == nil {
		return d
	}
	rejected := slotstats.RejectedWrites(ctx, client.Conn(replica), replica.Info)
	countDiffers := func(db int) bool { return master.Info.KeysIn(db) != replica.Info.KeysIn(db) }
	if master.Reachable() && slices.ContainsFunc(slices.Concat(master.Info.Databases(), replica.Info.Databases()), countDiffers) {
		var err error
		d, err = newWatch(client, master, unnoted, replica).compare(ctx, replica, master.Slots)
		d.Uncompared = err != nil
	}
	// Valkey also counts the steps of atomic migrations that fail, harmlessly, when it loads its AOF.
	if !compat.AOFLoadCountsErrors.On(replica) || replica.Info["aof_enabled"] != "1" || compat.Older(replica.Info.Version(), master.Info.Version()) {
		d.Rejected = rejected
	}
	return d
}

// Unconfirmed fails if the last [Watch.Confirm] found the keys on no replica, although one was linked at the start.
func (w *Watch) Unconfirmed() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	silent := slices.IndexFunc(w.replicas, func(n *cluster.Node) bool { return slices.Contains(w.online, n.ID) })
	if len(w.confirmed) > 0 || silent < 0 || w.master.Info["role"] == "" { // without INFO nothing can be known
		return nil
	}
	return fmt.Errorf("no replica of %s is known to have the keys, so a failover there could lose them; bring %s back", w.master, w.replicas[silent])
}

// ConfirmOne fails unless a replica catches up with its master and has as many keys in each slot.
func ConfirmOne(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, replica *cluster.Node) error {
	master := s.Node(replica.MasterID)
	w := NewWatch(ctx, client, s, master, unnoted)
	w.replicas = []*cluster.Node{replica}
	if err := w.CatchUpAll(ctx); err != nil {
		return err
	}
	return w.Confirm(ctx, master.Slots)
}

// Confirm is [Watch.CatchUp], and also fails if a replica has fewer keys in the slots.
// After a failover it fails on more keys too: Redis 7.0 does not replicate the deletion
// of a slot's keys, so that is the only sign of a promoted replica that has dropped some.
func (w *Watch) Confirm(ctx context.Context, slots cluster.SlotSet) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	linked, err := w.catchUp(ctx)
	w.confirmed = linked
	for _, replica := range linked {
		var d nodestate.Divergence
		if d, err = w.compare(ctx, replica, slots); err != nil {
			return err
		}
		if d.Missing > 0 {
			return &DivergedError{replica, w.master, d}
		}
		if d.Extra > 0 && w.master.ID != w.online[0] {
			return fmt.Errorf("%s took over during the move, and lacks %s in %s that its replica %s still has; "+
				"run BGSAVE on that replica before it next syncs, and copy the keys back from its RDB file", w.master, phrase.Count(d.Extra, "key"), phrase.Slots(d.Slots), replica)
		}
	}
	return err
}

// checkRejected fails if a replica has failed to run a command of its master since
// it was first seen. Its link stays up and its offset keeps pace all the same.
func (w *Watch) checkRejected(ctx context.Context, r reading) error {
	if r.info["run_id"] == "" || r.info["loading"] == "1" { // loading an AOF can raise the count
		return nil
	}
	now := slotstats.RejectedWrites(ctx, w.conn(r.Node), r.info)
	before, seen := w.rejected[r.info["run_id"]]
	if !seen || r.info.Int(slotstats.RejectedCommands) < before { // CONFIG RESETSTAT
		w.rejected[r.info["run_id"]] = now
	} else if now > before {
		w.failure = &DivergedError{r.Node, w.master, nodestate.Divergence{Rejected: now - before}}
	}
	return w.failure
}
