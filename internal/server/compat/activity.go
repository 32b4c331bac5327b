package compat

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// SnapshotOptions returns the REPLCONF commands before a SYNC for a snapshot alone. A server may refuse any of them.
func SnapshotOptions(ctx context.Context, conn cluster.Conn, master *cluster.Node) []cluster.Command {
	options := []cluster.Command{{"REPLCONF", "capa", "eof"}, {"REPLCONF", "rdb-only", "1"}}
	v := master.Info.Version()
	if !Known(v) {
		v = VersionFromHello(ctx, conn).Version()
	}
	if v.Valkey { // or it writes the format of 7.2, and fails on what that cannot hold
		options = append(options, cluster.Command{"REPLCONF", "version", fmt.Sprintf("%d.%d.%d", v.Major, v.Minor, v.Patch)})
	}
	return options
}

// SyncDelay returns how long after a SYNC a master forks. The server counts whole seconds and
// checks once a second, so the result can be off by half a second.
func SyncDelay(ctx context.Context, master cluster.Conn) (time.Duration, error) {
	settings, err := master.Config(ctx, "repl-diskless-sync", "repl-diskless-sync-delay", "repl-diskless-sync-max-replicas")
	seconds := settings.Int("repl-diskless-sync-delay")
	switch {
	case settings["repl-diskless-sync"] != "yes" || seconds == 0:
		return 0, err
	case settings.Int("repl-diskless-sync-max-replicas") == 1:
		return time.Second / 2, err
	}
	return time.Duration(seconds) * time.Second, err
}

// HasChild reports whether a server has a child process, and so cannot fork another.
func HasChild(info cluster.Info) bool {
	return info.Int("rdb_bgsave_in_progress")+info.Int("aof_rewrite_in_progress")+info.Int("module_fork_in_progress") > 0
}

// InAtomicMigration reads INFO or CLUSTER INFO. Valkey shows an atomic migration only on the target.
func InAtomicMigration(info cluster.Info) bool {
	return info.Int("cluster_slot_migration_active_tasks")+info.Int("mem_cluster_slot_import") > 0
}

// Unreported counts, from INFO commandstats, the calls that change data without naming a key to
// a tracking client or in a keyspace notification.
type Unreported struct {
	// Counted is false if the server shows no statistics.
	Counted bool
	// Groups is consumer groups, and the other state of a stream besides its entries.
	Groups, Functions, Swaps, Flushes int64
}

// CountUnreported adds up the counts of several servers.
func CountUnreported(infos []cluster.Info) Unreported {
	u := Unreported{Counted: true}
	for _, info := range infos {
		u.Counted = u.Counted && info["cmdstat_info"] != ""
		for field := range info {
			if name, isCommand := strings.CutPrefix(field, "cmdstat_"); isCommand {
				u.add(name, info.IntPart(field, "calls"))
			}
		}
	}
	return u
}

func (u *Unreported) add(name string, calls int64) {
	switch command, subcommand, _ := strings.Cut(name, "|"); command {
	case "xadd", "xdel", "xtrim", "xlen", "xrange", "xrevrange", "xread", "xinfo", "xpending":
	case "swapdb":
		u.Swaps += calls
	case "flushall", "flushdb":
		u.Flushes += calls
	case "function":
		if subcommand != "list" && subcommand != "dump" && subcommand != "stats" {
			u.Functions += calls
		}
	default:
		if strings.HasPrefix(command, "x") { // so that a new stream command counts too
			u.Groups += calls
		}
	}
}

// HasSentKeys reports whether a node's INFO commandstats shows it as the source of a slot migration.
func HasSentKeys(info cluster.Info) bool {
	hasSwitched := info["cmdstat_eval"] != "" && info["cmdstat_time"] != "" && info["cmdstat_unlink"] != "" // as a move by copying does
	return hasSwitched || info["cmdstat_migrate"]+info["cmdstat_cluster|migrateslots"]+info["cmdstat_cluster|syncslots"] != ""
}
