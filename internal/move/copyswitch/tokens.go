package copyswitch

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/move/endpoint"
	"github.com/rcm-cli/rcm/internal/move/setslot"
	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/keyname"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/server/rdb"
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/internal/support/each"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/transfer/target"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Each slot of a window has a token on both nodes: a hash whose field "move" holds a nonce, the
// source's ID and the target's. The source's also has the field "live", which the switch needs.
// The source gets its token first and loses it in the switch, and the target keeps its own until it
// owns the slot. So where a slot's owner has a token, the keys beside that token elsewhere are stale.

func tokenOf(slot cluster.Slot) string { return keyname.InSlot(slot, keyname.Token) }

func forTokens(slots []cluster.Slot, name string, args ...string) []cluster.Command {
	return list.Map(slots, func(slot cluster.Slot) cluster.Command { return append(cluster.Command{name, tokenOf(slot)}, args...) })
}

// appendTokens gives a script each slot and its token.
func appendTokens(script cluster.Command, slots []cluster.Slot) cluster.Command {
	for _, slot := range slots {
		script = append(script, strconv.Itoa(int(slot)), tokenOf(slot))
	}
	return script
}

// removeTokens follows the claim. Until the source's replicas have run the switch, one that took
// over would have stale keys, which only these tokens show.
func (w *window) removeTokens(ctx context.Context) error {
	cluster.AskAll(w.Source.Linked(), func(replica endpoint.Endpoint) bool {
		return replicas.HasCaughtUp(ctx, w.client, w.Source.Node, replica.Node, time.Second)
	})
	// An expired value deletes a key too. The check of arrival would count DEL as a client's.
	emptyString := []byte{0, 0}
	var sum rdb.Checksum
	_, _ = sum.Write(emptyString)
	footer := sum.OldestFooter()
	return w.Target.Conn.Pipeline(ctx, forTokens(w.all, "RESTORE-ASKING", "1", string(emptyString)+string(footer[:]), "REPLACE", "ABSTTL")...).Err()
}

// Leftovers are the slots in which a window was cut short.
type Leftovers struct {
	// Stale have a token on their owner, which has all their keys. [Leftovers.Clear] deletes the rest.
	Stale cluster.SlotSet
	// Switched have all their keys on the master that is importing them.
	Switched cluster.SlotSet
	// Split have keys on that master and on their owner, and either may have taken writes.
	Split cluster.SlotSet
	// Incomplete says that a master's cluster is down, so that only its open slots could be looked at.
	Incomplete bool

	windows []staleWindow
}

// Slots returns all of them.
func (l Leftovers) Slots() cluster.SlotSet { return l.Stale.Union(l.Switched).Union(l.Split) }

// record is the tokens of one window on one node.
type record struct {
	move           string
	source, target cluster.NodeID
	slots          cluster.SlotSet
}

type staleWindow struct {
	record
	owner   *cluster.Node
	holders []*cluster.Node // the other masters that may have keys in the slots
}

// FindLeftovers looks in the given slots, and changes nothing. It passes over a slot that several masters claim.
func FindLeftovers(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, slots cluster.SlotSet) (l Leftovers, err error) {
	_, contested := health.Coverage(s)
	slots = slots.Minus(contested)
	open := slots.Intersect(list.Union(s.LiveMasters(), func(n *cluster.Node) cluster.SlotSet { return n.View.Open() }))
	masters := list.Filter(s.LiveMasters(), func(n *cluster.Node) bool { return n.Info.Keys() > 0 && compat.SetSlotInScripts.On(n) })
	var unread atomic.Bool
	records, err := each.Map(masters, func(n *cluster.Node) ([]record, error) {
		held := slots.Intersect(n.Slots.Union(n.View.Open()))
		records, err := readTokens(ctx, client.Conn(n), held.Minus(n.Slots), held.Intersect(n.Slots).Minus(n.View.Open()))
		switch {
		case cluster.Unavailable(err):
			return nil, nil
		case compat.Is(err, compat.ClusterDown): // so is a target's, once its source has failed over
			unread.Store(true)
			return listTokens(ctx, client.Conn(n), held.Intersect(open))
		}
		return records, err
	})
	if l.Incomplete = unread.Load(); err != nil {
		return l, err
	}
	for i, owner := range masters {
		for _, r := range records[i] {
			if r.slots = r.slots.Intersect(owner.Slots).Minus(owner.View.Open()); !r.slots.IsZero() {
				err = cmp.Or(err, l.addStale(ctx, client, s, staleWindow{r, owner, masters}))
			}
		}
	}
	for i, importer := range masters {
		imported := list.Union(records[i], func(r record) cluster.SlotSet { return r.slots }).Minus(importer.Slots).Minus(l.Stale)
		for _, owner := range list.Filter(s.LiveMasters(), func(n *cluster.Node) bool { return !n.Slots.Intersect(imported).IsZero() }) {
			err = cmp.Or(err, l.addImported(ctx, client, s, owner, importer, imported.Intersect(owner.Slots)))
		}
	}
	return l, err
}

// readTokens first looks in the node's own slots with MEMORY USAGE, which counts no miss in its statistics.
func readTokens(ctx context.Context, conn cluster.Conn, imported, owned cluster.SlotSet) (records []record, err error) {
	found := slices.Collect(imported.All())
	for chunk := range slices.Chunk(slices.Collect(owned.All()), 1024) {
		for i, reply := range conn.Pipeline(ctx, list.Map(chunk, func(slot cluster.Slot) cluster.Command { return cluster.Command{"MEMORY", "USAGE", tokenOf(slot)} })...) {
			if reply.Err != nil && !compat.Is(reply.Err, compat.Moved, compat.Ask) {
				return nil, reply.Err
			}
			if reply.Int() > 0 {
				found = append(found, chunk[i])
			}
		}
	}
	replies, _ := pipeline.TryAsking(ctx, conn, forTokens(found, "HGET", "move")...)
	byMove := map[string][]cluster.Slot{}
	for i, reply := range replies {
		if reply.Err != nil && !compat.Is(reply.Err, compat.Moved, compat.Ask, compat.KeyChanged) {
			return nil, reply.Err
		}
		byMove[reply.Text()] = append(byMove[reply.Text()], found[i])
	}
	for move, slots := range byMove {
		if words := strings.Fields(move); len(words) == 3 {
			records = append(records, record{move, cluster.NodeID(words[1]), cluster.NodeID(words[2]), cluster.SlotsOf(slots...)})
		}
	}
	return records, nil
}

// listTokens finds tokens by their names, on a node that reads no key.
func listTokens(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) ([]record, error) {
	var found []cluster.Slot
	err := list.Try(slices.Collect(slots.All()), func(slot cluster.Slot) error {
		listing := conn.Do(ctx, slotstats.ListCommand(slot, math.MaxInt32)...)
		if slices.Contains(listing.Strings(), tokenOf(slot)) {
			found = append(found, slot)
		}
		return listing.Err
	})
	return []record{{slots: cluster.SlotsOf(found...)}}, err
}

// addStale takes a window whose holders are all the masters with keys.
func (l *Leftovers) addStale(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, w staleWindow) error {
	others := list.Filter(w.holders, func(n *cluster.Node) bool { return n != w.owner })
	counts, err := each.Map(others, func(n *cluster.Node) (slotstats.Counts, error) {
		return slotstats.Count(ctx, client.Conn(n), []int{0}, w.slots)
	})
	if err != nil {
		return err
	}
	w.holders = nil
	for i, other := range others {
		if len(counts[i]) > 0 || compat.HidesStrays.On(other) {
			w.holders = append(w.holders, other)
		}
	}
	// The tokens stay while the target may come back with its copies.
	if to := s.Node(w.target); w.holders != nil || w.owner.ID != w.source || to == nil || to.Reachable() {
		l.Stale, l.windows = l.Stale.Union(w.slots), append(l.windows, w)
	}
	return nil
}

// addImported takes the tokens on a master that imports slots of an owner without tokens. Redis
// does not replicate markers, so a source that has failed over since the switch has none.
func (l *Leftovers) addImported(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, owner, importer *cluster.Node, slots cluster.SlotSet) error {
	counts, err := slotstats.Count(ctx, client.Conn(owner), []int{0}, slots)
	switched := health.SlotsWhere(slots.All(), func(slot cluster.Slot) bool {
		source := s.Node(importer.View.Importing[slot])
		wasPromoted := source == nil || !source.Reachable() || source.IsReplica()
		return counts[slot] == 0 && (owner.View.Migrating[slot] != "" || wasPromoted)
	})
	l.Switched, l.Split = l.Switched.Union(switched), l.Split.Union(slots.Minus(switched))
	return err
}

// Clear deletes the copies, markers and tokens in the stale slots.
func (l Leftovers) Clear(ctx context.Context, client *cluster.Client) error {
	return each.Do(l.windows, func(w staleWindow) error {
		// First no switch may be able to happen any more. The tokens then show that none has.
		owner, slots := client.Conn(w.owner), slices.Collect(w.slots.All())
		replies := owner.Pipeline(ctx, slices.Concat(forTokens(slots, "HDEL", "live"), forTokens(slots, "HGET", "move"))...)
		if slices.ContainsFunc(replies[len(slots):], func(r cluster.Reply) bool { return r.Text() != w.move }) || replies.Err() != nil {
			return cmp.Or(replies.Err(), fmt.Errorf("the tokens on %s have changed", w.owner))
		}
		if err := list.Try(w.holders, func(holder *cluster.Node) error { return w.discard(ctx, client, holder) }); err != nil {
			return err
		}
		return owner.Pipeline(ctx, forTokens(slots, "UNLINK")...).Err()
	})
}

// discard deletes a window's keys on a holder that has its tokens, and those last.
func (w staleWindow) discard(ctx context.Context, client *cluster.Client, holder *cluster.Node) error {
	const keysAtOnce = 1000
	to := &store{master: &target.Master{Conn: client.Conn(holder)}, owner: w.owner.ID, move: w.move, stage: filled}
	all := slices.Collect(w.slots.All())
	if err := setslot.TellOwner(ctx, endpoint.Endpoint{Node: holder, Conn: client.Conn(holder)}, w.owner, w.slots); err != nil {
		return err
	}
	for left := all; len(left) > 0; {
		listings, _ := to.run(ctx, left, list.Map(left, func(slot cluster.Slot) cluster.Command { return slotstats.ListCommand(slot, 2+keysAtOnce/len(left)) }))
		if compat.Is(listings.Err(), noToken) {
			return nil
		}
		keys := slices.DeleteFunc(list.FlatMap(listings, cluster.Reply.Strings), keyname.IsToken)
		left = list.Distinct(list.Map(keys, cluster.KeySlot))
		deleted, _ := to.run(ctx, left, pipeline.ForKeys("UNLINK", keys))
		if err := cmp.Or(listings.Err(), deleted.Err()); err != nil {
			return err
		}
	}
	deleted, _ := to.run(ctx, all, forTokens(all, "UNLINK"), wait(int(holder.Info.Int("connected_slaves")), time.Second))
	return deleted.Err()
}
