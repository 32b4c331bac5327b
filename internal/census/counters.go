package census

import (
	"context"
	"strconv"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// RejectedCommands is the field of INFO stats that counts the commands from a master,
// or from an atomic migration, that a node could not run.
const RejectedCommands = "unexpected_error_replies"

// RejectedWrites returns a replica's [RejectedCommands], given its INFO. It leaves out
// the SETSLOT that Valkey replicates, which fails harmlessly while views differ.
func RejectedWrites(ctx context.Context, conn cluster.Conn, info cluster.Info) int64 {
	rejected := info.Int(RejectedCommands)
	if rejected > 0 && info.Version().Valkey {
		calls, _ := conn.Info(ctx, "commandstats") // without it, all count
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

// WasSentKeys reports whether a master's own counters show that the keys in slots
// that it is importing came by a move. A server that starts with keys in another
// node's slots marks those as importing too, and has run no such command.
func WasSentKeys(ctx context.Context, conn cluster.Conn, held Counts) (bool, error) {
	stats, err := conn.Info(ctx, "commandstats")
	if err != nil && !cluster.Unavailable(err) {
		return false, err
	}
	arrivals := stats.IntPart("cmdstat_restore-asking", "calls") + stats.IntPart("cmdstat_asking", "calls")
	// Before Redis 7, subcommands are counted together.
	markers := stats.IntPart("cmdstat_cluster|setslot", "calls") + stats.IntPart("cmdstat_cluster", "calls")
	return arrivals >= Total(held) && markers >= int64(len(held)), nil
}
