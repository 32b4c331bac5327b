package compat

import (
	"context"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ScriptsObeyMinReplicas refuses a script's writes too when min-replicas-to-write is not met.
var ScriptsObeyMinReplicas = since(7, 0)

// CountsExecAsChange adds one more to rdb_changes_since_last_save for a transaction that writes.
var CountsExecAsChange = Feature{redis: releases{first: release{1, 0}, fixed: release{7, 0}}}

// NegativeTimeout is the answer to CLIENT PAUSE -1 WRITE from a server that could pause writes.
var NegativeTimeout = ErrorClass{"timeout is negative"}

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
		u.add(info)
	}
	return u
}

func (u *Unreported) add(info cluster.Info) {
	for field := range info {
		name, isCommand := strings.CutPrefix(field, "cmdstat_")
		if !isCommand {
			continue
		}
		calls := info.IntPart(field, "calls")
		switch command, _, _ := strings.Cut(name, "|"); command {
		case "xadd", "xdel", "xtrim", "xlen", "xrange", "xrevrange", "xread", "xinfo", "xpending":
		case "swapdb":
			u.Swaps += calls
		case "flushall", "flushdb":
			u.Flushes += calls
		case "function":
			if name != "function|list" && name != "function|dump" && name != "function|stats" {
				u.Functions += calls
			}
		default:
			if strings.HasPrefix(command, "x") { // so that a new stream command counts too
				u.Groups += calls
			}
		}
	}
}

// VersionFromHello returns the field of INFO that has a server's version. No ACL can deny HELLO.
func VersionFromHello(ctx context.Context, server cluster.Conn) cluster.Info {
	hello := server.Do(ctx, "HELLO").Fields()
	if product := hello["server"].Text(); product == "redis" || product == "valkey" {
		return cluster.Info{product + "_version": hello["version"].Text()}
	}
	return nil
}

// HasSentKeys reports whether a node's INFO commandstats shows it as the source of a slot migration.
func HasSentKeys(info cluster.Info) bool {
	return info["cmdstat_migrate"]+info["cmdstat_cluster|migrateslots"]+info["cmdstat_cluster|syncslots"] != ""
}
