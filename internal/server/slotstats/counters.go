package slotstats

import (
	"context"
	"slices"
	"strconv"

	"github.com/rcm-cli/rcm/internal/server/compat"
	"github.com/rcm-cli/rcm/internal/server/discover"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RejectedCommands is the field of INFO stats that counts the commands from a master,
// or from an atomic migration, that a node could not run.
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

// WasMoveTarget reports whether a master's own counters show that it was told to import
// so many slots, and was sent so many keys. A server that starts with keys in another
// node's slots marks those as importing too, and has run no such command.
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

// FormerImporter returns a dead master in the shard of a Valkey master, or nil. If
// the dead one was importing slots, and on its return learns that their source has
// given them up, it claims them and raises its epoch. That wins it its whole shard
// back, and the promoted replica drops all its data to replicate it.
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
