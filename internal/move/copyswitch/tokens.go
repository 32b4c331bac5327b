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
	"github.com/rcm-cli/rcm/internal/server/replicas"
	"github.com/rcm-cli/rcm/internal/server/slotstats"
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

// readSlots begins a script whose first argument is a [slotList].
const readSlots = `redis.replicate_commands()
local slots, tokens = {}, {}
for slot, tag in string.gmatch(ARGV[1], '(%d+)({%d+})') do
  table.insert(slots, slot)
  table.insert(tokens, tag .. '` + keyname.Token + `')
end
`

// slotList gives a script each slot with its hash tag. It is short, because other clients can
// get in between the parts of a pipeline that is longer than one read of the server.
func slotList(slots []cluster.Slot) string {
	return strings.Join(list.Map(slots, func(slot cluster.Slot) string { return strconv.Itoa(int(slot)) + keyname.InSlot(slot, "") }), "")
}

// removeTokens follows the claim. Until the source's replicas have run the switch, one that took
// over would have stale keys, which only these tokens show.
func (w *window) removeTokens(ctx context.Context) error {
	cluster.AskAll(w.Source.Linked(), func(replica endpoint.Endpoint) bool {
		return replicas.HasCaughtUp(ctx, w.client, w.Source.Node, replica.Node, time.Second)
	})
	// An expired value deletes a key too. The check of arrival would count DEL as a client's.
	return w.Target.Conn.Pipeline(ctx, forTokens(slices.Collect(w.Slots.All()), "RESTORE-ASKING", "1", emptyDump(), "REPLACE", "ABSTTL")...).Err()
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
	masters []*cluster.Node
	holders []*cluster.Node // the other masters that may have keys in the slots
}

// FindStale looks for tokens on the owners of the slots, and changes nothing. It passes over a slot
// that several masters claim, and a master on which it may not look.
func FindStale(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, slots cluster.SlotSet) (l Leftovers, err error) {
	_, contested := health.Coverage(s)
	masters := mayHaveTokens(s)
	var down atomic.Bool
	records, err := list.MapAtOnce(masters, func(owner *cluster.Node) ([]record, error) {
		owned := slots.Intersect(owner.Slots).Minus(owner.View.Open()).Minus(contested)
		records, err := readTokens(ctx, client.Conn(owner), owned)
		switch {
		case cluster.Unavailable(err):
			return nil, nil
		case compat.Is(err, compat.ClusterDown):
			down.Store(true)
			found, err := listTokens(ctx, client.Conn(owner), owned.Intersect(health.Open(s)))
			return []record{{slots: found}}, err
		}
		return records, err
	})
	l.Incomplete = down.Load()
	for i := 0; i < len(masters) && err == nil; i++ {
		err = list.Try(records[i], func(r record) error {
			return l.addStale(ctx, client, s, staleWindow{r, masters[i], s.LiveMasters(), masters})
		})
	}
	return l, err
}

// FindLeftovers is [FindStale], and also looks for tokens in open slots on the other masters.
func FindLeftovers(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, slots cluster.SlotSet) (Leftovers, error) {
	l, err := FindStale(ctx, client, s, slots)
	if err != nil {
		return l, err
	}
	err = list.Try(mayHaveTokens(s), func(importer *cluster.Node) error {
		imported, err := listTokens(ctx, client.Conn(importer), slots.Intersect(health.Open(s)).Minus(importer.Slots).Minus(l.Stale))
		return cmp.Or(err, list.Try(s.LiveMasters(), func(owner *cluster.Node) error {
			return l.addImported(ctx, client, s, owner, importer, imported.Intersect(owner.Slots))
		}))
	})
	return l, err
}

func mayHaveTokens(s *cluster.Snapshot) []*cluster.Node {
	return list.Filter(s.LiveMasters(), func(n *cluster.Node) bool { return n.Info.Keys() > 0 && compat.SetSlotInScripts.On(n) })
}

// readTokens first looks with MEMORY USAGE, which counts no miss in the server's statistics. It
// starts with one slot, in case that is denied.
func readTokens(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) (records []record, err error) {
	var found []cluster.Slot
	for left, n := slices.Collect(slots.All()), 1; len(left) > 0; left, n = left[n:], min(len(left)-n, 1024) {
		for i, reply := range conn.Pipeline(ctx, list.Map(left[:n], func(slot cluster.Slot) cluster.Command { return cluster.Command{"MEMORY", "USAGE", tokenOf(slot)} })...) {
			if reply.Err != nil && !compat.Is(reply.Err, compat.Moved, compat.Ask) {
				return nil, reply.Err
			}
			if reply.Int() > 0 {
				found = append(found, left[i])
			}
		}
	}
	byMove := map[string][]cluster.Slot{}
	for i, reply := range conn.Pipeline(ctx, forTokens(found, "HGET", "move")...) {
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

// listTokens finds tokens by their names. That works in any slot, and while the node's cluster is
// down, as a target's is once its source has failed over.
func listTokens(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) (found cluster.SlotSet, err error) {
	for chunk := range slices.Chunk(slices.Collect(slots.All()), 16) {
		names, err := slotstats.List(ctx, conn, chunk, func(cluster.Slot) int { return math.MaxInt32 })
		if err != nil {
			return found, err
		}
		found = found.Union(cluster.SlotsOf(list.Map(list.Filter(names, keyname.IsToken), cluster.KeySlot)...))
	}
	return found, nil
}

// addStale takes a window whose holders are all the masters with keys.
func (l *Leftovers) addStale(ctx context.Context, client *cluster.Client, s *cluster.Snapshot, w staleWindow) error {
	others := list.Filter(w.holders, func(n *cluster.Node) bool { return n != w.owner })
	counts, err := list.MapAtOnce(others, func(n *cluster.Node) (slotstats.Counts, error) {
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
	if slots.IsZero() {
		return nil
	}
	// A node that starts from a file with old tokens marks their slots too, but has run no script for them.
	stats, err := client.Conn(importer).Info(ctx, "commandstats")
	if calls := func(name string) int { return int(stats.IntPart("cmdstat_"+name, "calls")) }; err != nil ||
		calls("eval") == 0 || calls("hset") < slots.Len() || calls("cluster|setslot")+calls("cluster") < 3*slots.Len() {
		slots = slots.Intersect(owner.View.Open())
	}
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
	return list.DoAtOnce(l.windows, func(w staleWindow) error {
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

// discard deletes a window's keys on a holder, and the tokens last. The window's own target may
// have evicted tokens. On any other node, a slot without one holds keys of unknown origin.
func (w staleWindow) discard(ctx context.Context, client *cluster.Client, holder *cluster.Node) error {
	const keysAtOnce = 1000
	to := &store{master: &target.Master{Conn: client.Conn(holder)}, owner: w.owner.ID, move: w.move, stage: filled}
	if holder.ID == w.target {
		to.stage = stale
	}
	all, node := slices.Collect(w.slots.All()), endpoint.Endpoint{Node: holder, Conn: client.Conn(holder)}
	if err := list.Try(w.masters, func(m *cluster.Node) error { return setslot.TellOwner(ctx, node, m, m.Slots.Minus(holder.Slots)) }); err != nil {
		return err
	}
	for left := all; len(left) > 0; {
		listings, _ := to.run(ctx, left, list.Map(left, func(slot cluster.Slot) cluster.Command { return slotstats.ListCommand(slot, 2+keysAtOnce/len(left)) }))
		if compat.Is(listings.Err(), noToken) && len(all) == 1 {
			return nil
		} else if compat.Is(listings.Err(), noToken) {
			return list.Try(all, func(slot cluster.Slot) error {
				w.slots = cluster.SlotsOf(slot)
				return w.discard(ctx, client, holder)
			})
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
