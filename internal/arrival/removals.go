package arrival

import (
	"context"
	"slices"
	"strings"

	"github.com/rcm-cli/rcm/internal/census"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// counters are a node's statistics at one moment.
type counters struct {
	conn     cluster.Conn
	runID    string // empty where INFO is denied
	commands int64
	flushes  int64
	rejected int64
	removed  int64            // keys that have expired or been evicted
	calls    map[string]int64 // of the commands that may remove keys
}

type reading struct {
	counters
	databases []int
	volatile  int64
	err       error
}

// noExcuse lists commands that excuse no missing key: writes that only add, and rcm's own.
var noExcuse = strings.Fields(`set setex psetex setnx mset msetnx getset append setrange setbit incr incrby incrbyfloat decr decrby
	hset hmset hsetnx hincrby hincrbyfloat lpush rpush sadd zadd zincrby xadd pfadd geoadd
	get mget migrate restore restore-asking asking exists pttl dump scan randomkey dbsize multi exec select hello auth ping
	info cluster config command memory module function acl client pubsub subscribe replconf psync`)

func read(ctx context.Context, conn cluster.Conn) reading {
	info, err := conn.Info(ctx, "server", "stats", "commandstats", "keyspace")
	if cluster.Unavailable(err) {
		return reading{counters: counters{conn: conn}, databases: []int{0}}
	}
	c := counters{
		conn: conn, runID: info["run_id"], commands: info.Int("total_commands_processed"), rejected: info.Int(census.RejectedCommands),
		removed: info.Int("expired_keys") + info.Int("evicted_keys") + info.Int("expired_subkeys") + info.Int("expired_fields"),
		calls:   map[string]int64{},
	}
	for field := range info {
		name, isCommand := strings.CutPrefix(field, "cmdstat_")
		switch container, _, _ := strings.Cut(name, "|"); {
		case !isCommand || slices.Contains(noExcuse, container):
		case name == "flushall" || name == "flushdb":
			c.flushes += info.IntPart(field, "calls")
		default:
			c.calls[name] = info.IntPart(field, "calls")
		}
	}
	return reading{c, info.Databases(), census.VolatileKeys(info), err}
}

// follows reports whether the counters have gone on from earlier ones, without a restart
// or CONFIG RESETSTAT.
func (c counters) follows(earlier counters) bool {
	for name, calls := range earlier.calls {
		if c.calls[name] < calls {
			return false
		}
	}
	return c.runID != "" && c.runID == earlier.runID && c.commands >= earlier.commands && c.removed >= earlier.removed
}

// excuses finds out what may have removed keys. It asks each node once, and only if needed.
type excuses struct {
	target cluster.NodeID
	now    map[cluster.NodeID]counters
	reads  map[string]bool // the commands that a server calls read-only
}

func newExcuses(target cluster.NodeID) *excuses {
	return &excuses{target, map[cluster.NodeID]counters{}, map[string]bool{}}
}

// since returns how often a key has expired or been evicted on the given nodes, or a command
// has run there that may remove keys. That is not known after a failover, a restart or
// CONFIG RESETSTAT. A flush of the target leaves nothing to excuse.
func (e *excuses) since(ctx context.Context, before map[cluster.NodeID]counters) (count int64, known bool) {
	if _, counted := before[e.target]; !counted {
		return 0, false
	}
	for id, earlier := range before {
		if _, asked := e.now[id]; !asked {
			e.now[id] = read(ctx, earlier.conn).counters // a node that fails has no run ID
			e.noteReads(ctx, e.now[id])
		}
		now := e.now[id]
		if !now.follows(earlier) {
			return 0, false
		}
		count += now.removed - earlier.removed
		for name, calls := range now.calls {
			if !e.reads[name] {
				count += calls - earlier.calls[name]
			}
		}
	}
	if e.now[e.target].flushes > before[e.target].flushes {
		return 0, true
	}
	return count, true
}

// noteReads asks a server which of its commands write. If it will not say, all may.
func (e *excuses) noteReads(ctx context.Context, c counters) {
	command := cluster.Command{"COMMAND", "INFO"}
	for name := range c.calls {
		command = append(command, name)
	}
	if len(c.calls) == 0 {
		return
	}
	for _, described := range c.conn.Do(ctx, command...).Items() {
		const name, flags = 0, 2
		if fields := described.Items(); len(fields) > flags {
			e.reads[fields[name].Text()] = !slices.Contains(fields[flags].Strings(), "write")
		}
	}
}
