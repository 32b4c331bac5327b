package arrival

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// counters are a node's statistics at one moment. They are empty where INFO is denied.
type counters struct {
	conn cluster.Conn
	info cluster.Info
}

func readCounters(ctx context.Context, conns map[cluster.NodeID]cluster.Conn) (map[cluster.NodeID]counters, error) {
	type answer struct {
		info cluster.Info
		err  error
	}
	ids, all := slices.Collect(maps.Keys(conns)), map[cluster.NodeID]counters{}
	for i, a := range cluster.AskAll(ids, func(id cluster.NodeID) answer {
		info, err := conns[id].Info(ctx, "server", "stats", "commandstats", "keyspace")
		return answer{info, err}
	}) {
		if a.err != nil && !cluster.Unavailable(a.err) {
			return nil, a.err
		}
		all[ids[i]] = counters{conns[ids[i]], a.info}
	}
	return all, nil
}

// removals returns how often, since the manifest, a key has expired or been evicted on
// either end, or a command has run that may remove keys. That is not known after a
// failover, a restart or CONFIG RESETSTAT.
func (m *Manifest) removals(ctx context.Context, target cluster.NodeID) (count int64, known bool) {
	conns := map[cluster.NodeID]cluster.Conn{}
	for id, before := range m.before {
		conns[id] = before.conn
	}
	all, err := readCounters(ctx, conns)
	if _, counted := all[target]; err != nil || !counted {
		return 0, false
	}
	for id, now := range all {
		removed, calls, known := now.since(m.before[id])
		if !known {
			return 0, false
		}
		count += removed + removingCalls(ctx, now.conn, calls)
	}
	return count, true
}

// since returns the keys that the server has removed by itself, and the calls of each command.
func (c counters) since(before counters) (removed int64, calls map[string]int64, known bool) {
	if len(c.info) == 0 || c.info["run_id"] != before.info["run_id"] {
		return 0, nil, false
	}
	for field := range before.info {
		if strings.HasPrefix(field, "cmdstat_") && c.info.IntPart(field, "calls") < before.info.IntPart(field, "calls") {
			return 0, nil, false
		}
	}
	for _, field := range []string{"expired_keys", "evicted_keys", "expired_subkeys", "expired_fields"} {
		removed += c.info.Int(field) - before.info.Int(field)
	}
	calls = map[string]int64{}
	for field := range c.info {
		if name, isCommand := strings.CutPrefix(field, "cmdstat_"); isCommand {
			calls[name] = c.info.IntPart(field, "calls") - before.info.IntPart(field, "calls")
		}
	}
	return removed, calls, true
}

// noExcuse lists commands that excuse no missing key: writes that only add, rcm's
// own, and the flushes, which leave no slot as it should be.
var noExcuse = strings.Fields(`set setex psetex setnx mset msetnx getset append setrange setbit incr incrby incrbyfloat decr decrby
	hset hmset hsetnx hincrby hincrbyfloat lpush rpush sadd zadd zincrby xadd pfadd geoadd flushall flushdb
	get mget migrate restore restore-asking asking exists pttl dump scan randomkey dbsize multi exec select hello auth ping
	info cluster config command memory module function acl client pubsub subscribe replconf psync`)

// removingCalls asks the server which of the other commands write. If it will not
// say, all of them count.
func removingCalls(ctx context.Context, conn cluster.Conn, calls map[string]int64) (count int64) {
	maps.DeleteFunc(calls, func(name string, calls int64) bool {
		container, _, _ := strings.Cut(name, "|")
		return calls == 0 || slices.Contains(noExcuse, container)
	})
	if len(calls) == 0 {
		return 0
	}
	names := slices.Collect(maps.Keys(calls))
	described := conn.Do(ctx, append([]string{"COMMAND", "INFO"}, names...)...).Items()
	for i, name := range names {
		const flags = 2
		if i >= len(described) || len(described[i].Items()) <= flags || slices.Contains(described[i].Items()[flags].Strings(), "write") {
			count += calls[name]
		}
	}
	return count
}
