package arrival

import (
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/server/slotstats"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

type counters struct {
	conn     cluster.Conn
	runID    string // empty where INFO is denied
	offset   int64  // of replication
	commands int64
	flushes  int64
	rejected int64
	removed  int64            // keys that have expired or been evicted
	calls    map[string]int64 // of the commands that may remove keys

	databases []int
	volatile  int64
	err       error
}

// nonRemoving lists commands that cannot explain a missing key: writes that only add, and rcm's own.
var nonRemoving = strings.Fields(`set setex psetex setnx mset msetnx getset append setrange setbit incr incrby incrbyfloat decr decrby
	hset hmset hsetnx hincrby hincrbyfloat lpush rpush sadd zadd zincrby xadd pfadd geoadd
	get mget migrate restore restore-asking asking exists pttl dump scan randomkey dbsize multi exec select hello auth ping
	info cluster config command memory module function acl client pubsub subscribe replconf psync`)

func read(ctx context.Context, conn cluster.Conn) counters {
	info, err := conn.Info(ctx, "server", "stats", "replication", "commandstats", "keyspace")
	if cluster.Unavailable(err) {
		return counters{conn: conn, databases: []int{0}}
	}
	c := counters{
		conn: conn, runID: info["run_id"], offset: info.Int("master_repl_offset"), commands: info.Int("total_commands_processed"), rejected: info.Int(slotstats.RejectedCommands),
		removed: info.Int("expired_keys") + info.Int("evicted_keys") + info.Int("expired_subkeys") + info.Int("expired_fields"),
		calls:   map[string]int64{}, databases: info.Databases(), volatile: slotstats.VolatileKeys(info), err: err,
	}
	for field := range info {
		name, isCommand := strings.CutPrefix(field, "cmdstat_")
		switch container, _, _ := strings.Cut(name, "|"); {
		case !isCommand || slices.Contains(nonRemoving, container):
		case name == "flushall" || name == "flushdb":
			c.flushes += info.IntPart(field, "calls")
		default:
			c.calls[name] = info.IntPart(field, "calls")
		}
	}
	return c
}

// continues reports whether there was no restart or CONFIG RESETSTAT since the earlier counters.
func (c counters) continues(earlier counters) bool {
	for name, calls := range earlier.calls {
		if c.calls[name] < calls {
			return false
		}
	}
	return c.runID != "" && c.runID == earlier.runID && c.commands >= earlier.commands && c.removed >= earlier.removed
}

// removalCheck finds out what may have removed keys. It asks each node once, and only if needed.
type removalCheck struct {
	target cluster.NodeID
	now    map[cluster.NodeID]counters
	reads  map[string]bool // the commands that a server calls read-only
}

// since counts the events on the given nodes that may have removed keys: expiries, evictions
// and commands that can delete. The count is unknown after a failover, a restart or CONFIG
// RESETSTAT. It is 0 if the target was flushed, so that every missing key counts as lost.
func (rc *removalCheck) since(ctx context.Context, before map[cluster.NodeID]counters) (count int64, known bool) {
	if _, counted := before[rc.target]; !counted {
		return 0, false
	}
	for id, earlier := range before {
		now := rc.ask(ctx, id, earlier.conn)
		if !now.continues(earlier) {
			return 0, false
		}
		count += now.removed - earlier.removed + rc.calls(earlier, now)
	}
	if rc.now[rc.target].flushes > before[rc.target].flushes {
		return 0, true
	}
	return count, true
}

func (rc *removalCheck) ask(ctx context.Context, id cluster.NodeID, conn cluster.Conn) counters {
	if _, asked := rc.now[id]; !asked {
		rc.now[id] = read(ctx, conn) // a node that fails has no run ID
		rc.noteReads(ctx, rc.now[id])
	}
	return rc.now[id]
}

// calls counts the commands between two readings that may have removed keys.
func (rc *removalCheck) calls(earlier, now counters) (count int64) {
	for name, calls := range now.calls {
		if !rc.reads[name] {
			count += calls - earlier.calls[name]
		}
	}
	return count
}

// never is for a node whose statistics were reset, as by a restart. It reports whether those from
// before the reset, and those since, all show that no key was ever removed.
func (rc *removalCheck) never(ctx context.Context, target cluster.Conn, before map[cluster.NodeID]counters) bool {
	all := []counters{rc.ask(ctx, rc.target, target)}
	for id, earlier := range before {
		rc.noteReads(ctx, counters{conn: target, calls: earlier.calls})
		all = append(all, earlier, rc.ask(ctx, id, earlier.conn))
	}
	return all[0].runID != "" && !slices.ContainsFunc(all, func(c counters) bool { return c.removed+rc.calls(counters{}, c) > 0 })
}

// noteReads asks a server which of its commands write. If it will not say, all count as writes.
func (rc *removalCheck) noteReads(ctx context.Context, c counters) {
	if len(c.calls) == 0 {
		return
	}
	for _, described := range c.conn.Do(ctx, slices.AppendSeq([]string{"COMMAND", "INFO"}, maps.Keys(c.calls))...).Items() {
		const name, flags = 0, 2
		if fields := described.Items(); len(fields) > flags {
			rc.reads[fields[name].Text()] = !slices.Contains(fields[flags].Strings(), "write")
		}
	}
}
