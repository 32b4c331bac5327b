// Package slotstats measures what slots hold, in pipelines too short for clients to notice.
package slotstats

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/server/nodestate"
	"github.com/rcm-cli/rcm/internal/server/pipeline"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// A server answers this many COUNTKEYSINSLOT in about a millisecond.
const slotsPerPipeline = 1024

// Counts holds the number of keys in each slot that has any.
type Counts = map[cluster.Slot]int64

// Sizes holds one measure of each slot that has any.
type Sizes = map[cluster.Slot]int64

// Slots returns the slots that have keys.
func Slots(counts Counts) cluster.SlotSet {
	return cluster.SlotsOf(slices.Collect(maps.Keys(counts))...)
}

// Within returns the counts of some slots.
func Within(counts Counts, slots cluster.SlotSet) Counts {
	subset := Counts{}
	for slot := range slots.All() {
		if count := counts[slot]; count > 0 {
			subset[slot] = count
		}
	}
	return subset
}

// Count counts a node's keys in the given slots, over the given databases.
func Count(ctx context.Context, conn cluster.Conn, databases []int, slots cluster.SlotSet) (Counts, error) {
	counts := Counts{}
	for _, database := range databases {
		for chunk := range slices.Chunk(slices.Collect(slots.All()), slotsPerPipeline) {
			replies := conn.Database(database).Pipeline(ctx, list.Map(chunk, CountCommand)...)
			if err := replies.Err(); err != nil {
				return nil, err
			}
			for i, reply := range replies {
				if count := reply.Int(); count > 0 {
					counts[chunk[i]] += count
				}
			}
		}
	}
	return counts, nil
}

// CountCommand returns the command that counts the keys of a slot.
func CountCommand(slot cluster.Slot) cluster.Command {
	return cluster.Command{"CLUSTER", "COUNTKEYSINSLOT", strconv.Itoa(int(slot))}
}

// ListCommand returns the command that lists up to count keys of a slot.
func ListCommand(slot cluster.Slot, count int) cluster.Command {
	return cluster.Command{"CLUSTER", "GETKEYSINSLOT", strconv.Itoa(int(slot)), strconv.Itoa(count)}
}

// List returns names of keys in the slots, up to a limit for each slot.
func List(ctx context.Context, conn cluster.Conn, slots []cluster.Slot, limit func(cluster.Slot) int) ([]string, error) {
	replies := conn.Pipeline(ctx, list.Map(slots, func(slot cluster.Slot) cluster.Command { return ListCommand(slot, limit(slot)) })...)
	return list.FlatMap(replies, cluster.Reply.Strings), replies.Err()
}

// BytesPerKey returns the average memory of a node's keys.
func BytesPerKey(node *cluster.Node) int64 {
	return nodestate.DataBytes(node.Info) / max(node.Info.Keys(), 1)
}

// Databases returns those in which a node had keys when it was observed, or database 0 if INFO was denied.
func Databases(node *cluster.Node) []int {
	if !compat.Known(node.Info.Version()) {
		return []int{0}
	}
	return node.Info.Databases()
}

// Foreign counts, on every reachable master, the keys in slots that it does not claim. Hidden
// are those that show only in its total.
func Foreign(ctx context.Context, client *cluster.Client, s *cluster.Snapshot) (foreign map[cluster.NodeID]Counts, hidden map[cluster.NodeID]int64, err error) {
	foreign, hidden = map[cluster.NodeID]Counts{}, map[cluster.NodeID]int64{}
	var mu sync.Mutex
	return foreign, hidden, list.DoAtOnce(s.LiveMasters(), func(master *cluster.Node) error {
		conn := client.Conn(master)
		suspect := list.Filter(Databases(master), func(database int) bool { return !allKeysWithin(ctx, conn.Database(database), master.Slots) })
		counts, err := Count(ctx, conn, suspect, cluster.AllSlots().Minus(master.Slots))
		if err != nil {
			return err
		}
		keys, err := hiddenOn(ctx, conn, master)
		mu.Lock()
		defer mu.Unlock()
		if hidden[master.ID] = keys; len(counts) > 0 {
			foreign[master.ID] = counts
		}
		return err
	})
}

// allKeysWithin is a fast path for a node with few slots: if their keys add up to its total
// at one instant, no other slot has any. False does not prove that another slot has keys.
func allKeysWithin(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) bool {
	if slots.Len() > 2*slotsPerPipeline {
		return false
	}
	keys, err := keysOutside(ctx, conn, slots)
	return err == nil && keys == 0
}

// keysOutside returns a node's total less its keys in the slots, at one instant.
func keysOutside(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet) (int64, error) {
	inSlots, size, err := countWith(ctx, conn, slots, cluster.Command{"DBSIZE"})
	return size.Int() - inSlots, err
}

func countWith(ctx context.Context, conn cluster.Conn, slots cluster.SlotSet, last cluster.Command) (keys int64, reply cluster.Reply, err error) {
	results, err := pipeline.Transact(ctx, conn, append(list.Map(slices.Collect(slots.All()), CountCommand), last)...)
	if err != nil {
		return 0, cluster.Reply{}, err
	}
	return list.Sum(results[:len(results)-1], cluster.Reply.Int), results[len(results)-1], nil
}

// Total adds up sizes.
func Total(sizes Sizes) (total int64) {
	for _, size := range sizes {
		total += size
	}
	return total
}

func hidesStrays(node *cluster.Node) bool {
	return compat.HidesStrays.On(node) && node.Info.Keys() > 0
}

// hiddenOn counts the keys that a master does not count by slot. It is 0 where transactions are denied.
func hiddenOn(ctx context.Context, conn cluster.Conn, master *cluster.Node) (keys int64, err error) {
	if !hidesStrays(master) {
		return 0, nil
	}
	if keys, err = keysOutside(ctx, conn, master.Slots); err == nil && keys > 0 {
		keys, err = keysOutside(ctx, conn, cluster.AllSlots()) // it may be importing some
	}
	if cluster.Refused(err) {
		return 0, nil
	}
	return keys, err
}

// CountForeign is [Count] for slots that a master may not own. To see hidden keys it opens and
// closes slots within a transaction, so nothing else may be moving slots.
func CountForeign(ctx context.Context, conn cluster.Conn, master *cluster.Node, slots cluster.SlotSet) (Counts, error) {
	counts, err := Count(ctx, conn, Databases(master), slots)
	if err != nil || slots.IsZero() {
		return counts, err
	}
	if keys, err := hiddenOn(ctx, conn, master); err != nil || keys == 0 {
		return counts, err
	}
	reveal := func(slot cluster.Slot) []cluster.Command {
		number := strconv.Itoa(int(slot))
		return []cluster.Command{{"CLUSTER", "SETSLOT", number, "IMPORTING", string(master.ID)}, CountCommand(slot), {"CLUSTER", "SETSLOT", number, "STABLE"}}
	}
	closed := slots.Minus(master.Slots).Minus(master.View.Open())
	for chunk := range slices.Chunk(slices.Collect(closed.All()), slotsPerPipeline/4) {
		results, err := pipeline.Transact(ctx, conn, list.FlatMap(chunk, reveal)...)
		if err != nil {
			return nil, err
		}
		for i := 1; i < len(results); i += 3 {
			if count := results[i].Int(); count > 0 {
				counts[chunk[i/3]] = count
			}
		}
	}
	return counts, nil
}

// All counts every key of a node. Own is its slots or, for a replica, its master's. Hidden is the number
// of keys that a replica does not count by slot. As for [CountForeign], nothing else may be moving slots.
func All(ctx context.Context, conn cluster.Conn, node *cluster.Node, own cluster.SlotSet) (counts Counts, hidden int64, err error) {
	databases, slots := Databases(node), own
	if !list.Every(databases, func(database int) bool { return allKeysWithin(ctx, conn.Database(database), own) }) {
		slots = cluster.AllSlots()
	}
	if node.IsMaster() {
		counts, err = CountForeign(ctx, conn, node, slots)
		return counts, 0, err
	}
	if counts, err = Count(ctx, conn, databases, slots); err != nil || !hidesStrays(node) {
		return counts, 0, err
	}
	inSlots, info, err := countWith(ctx, conn, own, cluster.Command{"INFO", "keyspace"}) // a replica's DBSIZE leaves hidden keys out
	if compat.Is(err, compat.Denied, compat.UnknownCommand) {
		return counts, max(node.Info.Keys()-Total(counts), 0), nil // less exact, if it takes writes
	}
	return counts, pipeline.Info(info).KeysIn(0) - inSlots, err
}

// RejectedCommands is the INFO field that counts failed commands from a master or an atomic migration.
const RejectedCommands = "unexpected_error_replies"

// RejectedWrites returns a replica's [RejectedCommands], given its INFO. It leaves out
// the SETSLOT that Valkey replicates, which fails harmlessly while views differ.
func RejectedWrites(ctx context.Context, conn cluster.Conn, info cluster.Info) int64 {
	rejected := info.Int(RejectedCommands)
	if rejected > 0 && compat.ReplicatesSetSlot.In(info.Version()) {
		calls, _ := conn.Info(ctx, "commandstats") // if this fails, every rejection counts
		rejected -= calls.IntPart("cmdstat_cluster|setslot", "failed_calls")
	}
	return max(rejected, 0)
}

// VolatileKeys returns how many keys have a TTL, or a field with one, given INFO keyspace.
func VolatileKeys(info cluster.Info) (keys int64) {
	for _, database := range info.Databases() {
		for _, part := range []string{"expires", "subexpiry", "keys_with_volatile_items"} {
			keys += info.IntPart("db"+strconv.Itoa(database), part)
		}
	}
	return keys
}

// WasMoveTarget reports whether a master's counters show that it was told to import so many slots, and
// was sent so many keys. A server that starts with stray keys marks their slots without any command.
func WasMoveTarget(ctx context.Context, conn cluster.Conn, slots int, keys int64) (bool, error) {
	stats, err := conn.Info(ctx, "commandstats")
	if err != nil && !cluster.Unavailable(err) {
		return false, err
	}
	calls := func(command string) int64 { return stats.IntPart("cmdstat_"+command, "calls") }
	// Clients bring new keys with ASKING. So does rcm, twice, for each stray that it rescues.
	arrivals := calls("restore-asking") + max(calls("asking")-2*calls("dump"), 0)
	// Before Redis 7, subcommands are counted together.
	return arrivals >= keys && calls("cluster|setslot")+calls("cluster") >= int64(slots), nil
}

// FormerImporter returns a dead master in the shard of a Valkey master, or nil. If it was importing slots
// and on its return finds them given up, it claims them and raises its epoch. That wins it its whole
// shard back, and the promoted replica drops all its data to replicate it.
func FormerImporter(ctx context.Context, conn cluster.Conn, s *cluster.Snapshot, target *cluster.Node) (*cluster.Node, error) {
	dead := s.Filter(func(n *cluster.Node) bool { return n.IsMaster() && !n.Reachable() })
	if !compat.TakesAbandonedImports.On(target) || dead == nil {
		return nil, nil
	}
	// This also knows the shard of a master that has been replaced.
	shards, err := discover.ReadShards(ctx, conn)
	if cluster.Unavailable(err) {
		return dead[0], nil
	}
	shard := shards.Of(target.ID)
	former, _ := list.Find(dead, func(n *cluster.Node) bool { return slices.Contains(shard.Nodes, n.ID) }) // after an error there is none
	return former, err
}
