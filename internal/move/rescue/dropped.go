package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/internal/support/poll"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A replica gets its master's messages on two links, and may read an older list of slots
// after a newer one. Redis 7.0.13 to 7.0.15 then count the newest slots as given up. Once
// promoted, the replica hands them back to the demoted master at its next message, and
// deletes their keys. The slots are left without an owner. The deletion is not replicated,
// so the keys can be copied back from a replica before the slots are claimed again.

// The cluster is down during a recovery, so waits are short. A demoted master tries to link once a second.
const maxWait = 3 * time.Second

// Recovery gets back the keys that a promoted Redis 7.0 replica has deleted, before it reclaims their slots.
type Recovery struct {
	Client   *cluster.Client
	Snapshot *cluster.Snapshot
	File     *File
	Target   endpoint.Endpoint
	// Unowned has all the cluster's slots without an owner, under some other live master.
	// A node takes no write while it knows of such a slot, so it is told that those own them.
	Unowned map[cluster.NodeID]cluster.SlotSet
	Warn    func(text string)
}

// Outcome is the slots in which the target still has no key.
type Outcome struct {
	// Empty have none on a replica either.
	Empty cluster.SlotSet
	// Stranded have keys on a replica, and Failure says where they are.
	Stranded cluster.SlotSet
	Failure  error
}

// Run copies back the keys of those slots in which only a replica has any. It may leave
// the slots marked as importing, so the target must claim them next, whatever the outcome.
func (r Recovery) Run(ctx context.Context, slots cluster.SlotSet) (out Outcome, err error) {
	if !compat.DropsNewestSlots.On(r.Target.Node) {
		return out, nil
	}
	held, err := slotstats.Count(ctx, r.Target.Conn, []int{0}, slots)
	if err != nil {
		return out, err
	}
	empty := slots.Minus(slotstats.Slots(held))
	// This includes a master that hung, which stays flagged as failed for a while after its demotion.
	holders := slices.DeleteFunc(r.Snapshot.Replicas(r.Target.ID), func(n *cluster.Node) bool { return nodestate.Of(n) != nodestate.Ready })
	slices.SortStableFunc(holders, func(a, b *cluster.Node) int { // "up" before "down"
		return cmp.Compare(b.Info["master_link_status"], a.Info["master_link_status"])
	})
	var failure error
	for _, replica := range holders {
		kept, _ := slotstats.Count(ctx, r.Client.Conn(replica), []int{0}, empty) // one that fails is taken to have none
		if len(kept) == 0 {
			continue
		}
		recovered, err := r.recoverFrom(ctx, replica, slotstats.Slots(kept))
		if empty = empty.Minus(recovered); err != nil {
			out.Stranded, failure = out.Stranded.Union(slotstats.Slots(kept)), cmp.Or(failure, err)
		}
	}
	if out.Stranded, out.Empty = out.Stranded.Intersect(empty), empty.Minus(out.Stranded); !out.Stranded.IsZero() {
		out.Failure = fmt.Errorf("%s took over without the keys of %s: %w", r.Target, phrase.Slots(out.Stranded), failure)
	}
	return out, nil
}

// recoverFrom returns the slots whose keys it has copied back. Its error says where the keys are.
func (r Recovery) recoverFrom(ctx context.Context, replica *cluster.Node, slots cluster.SlotSet) (recovered cluster.SlotSet, err error) {
	advice := fmt.Sprintf("run BGSAVE on %s before it next syncs, and copy the keys back from its RDB file", replica)
	reader, err := NewReader(ctx, r.Client, replica)
	// A full sync would delete the keys on the replica too.
	if err == nil && replica.Info["master_link_status"] != "up" {
		if _, err := r.File.SaveUnique(ctx, reader, nil, slots); err == nil {
			advice = fmt.Sprintf("the copies that %s had are in the rescue file", replica)
		}
	}
	// Clients may have written between the promotion and the deletion.
	if err == nil && !replicas.HasCaughtUp(ctx, r.Client, r.Target.Node, replica, maxWait) {
		err = errors.New("its replica is not in sync with it")
	}
	if err == nil {
		err = poll.Schedule{Interval: 10 * time.Millisecond, Timeout: maxWait}.Retry(ctx, func(time.Duration) (bool, error) {
			recovered, err = r.copyBack(ctx, replica, reader, slots)
			return cluster.Transient(err), err
		})
	}
	if err != nil {
		return cluster.SlotSet{}, fmt.Errorf("%w; %s", err, advice)
	}
	return recovered, nil
}

func (r Recovery) copyBack(ctx context.Context, replica *cluster.Node, reader Reader, slots cluster.SlotSet) (cluster.SlotSet, error) {
	kept, err := slotstats.Count(ctx, r.Client.Conn(replica), []int{0}, slots)
	if slots = slotstats.Slots(kept); err != nil || slots.IsZero() {
		return slots, err
	}
	for owner, unowned := range r.Unowned {
		if err := setslot.Apply(ctx, r.Target, unowned, 1, setslot.Node(owner)); err != nil {
			return slots, err
		}
		if err := setslot.Apply(ctx, r.Target, unowned.Intersect(slots), 1, setslot.Importing(owner)); err != nil {
			return slots, err
		}
	}
	copied, err := copyKeys(ctx, reader, r.Target, slots)
	if err == nil {
		r.Warn(fmt.Sprintf("%s deleted the keys of %s when it took over; rcm copied %s back from its replica %s",
			r.Target, phrase.Slots(slots), phrase.Count(copied, "key"), replica))
	}
	return slots, err
}

// copyKeys gives a master every key that its replica has in the slots, and returns their
// number. The master must be importing the slots, and no client may be served in them.
func copyKeys(ctx context.Context, replica Reader, master endpoint.Endpoint, slots cluster.SlotSet) (copied int, err error) {
	err = replica.forEachBatch(ctx, slots, func(database int, keys []string) error {
		reads := list.FlatMap(keys, func(key string) []cluster.Command { return []cluster.Command{{"DUMP", key}, {"PTTL", key}} })
		replies := replica.database(database).run(ctx, reads...)
		if err := replies.Err(); err != nil {
			return err
		}
		var writes []cluster.Command
		for i, key := range keys {
			if payload, ttl := replies[2*i], replies[2*i+1].Int(); ttl == -1 || ttl > 0 {
				// Without REPLACE the replica would reject the command, since it has the key.
				writes = append(writes, cluster.Command{"RESTORE-ASKING", key, strconv.FormatInt(max(ttl, 0), 10), payload.Text(), "REPLACE"})
				copied++
				continue
			}
			// A replica keeps an expired key until its master deletes it.
			writes = append(writes, cluster.Command{"ASKING"}, cluster.Command{"SET", key, "", "PX", "1"}, cluster.Command{"ASKING"}, cluster.Command{"DEL", key})
		}
		return master.Conn.Database(database).Pipeline(ctx, writes...).Err()
	})
	return copied, err
}
