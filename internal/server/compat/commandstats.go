package compat

import (
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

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
	return info["cmdstat_migrate"]+info["cmdstat_cluster|migrateslots"]+info["cmdstat_cluster|syncslots"] != ""
}
