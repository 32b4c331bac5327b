package migrate

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"

	"github.com/rcm-cli/rcm/internal/support/phrase"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

const (
	// Unlimited is the room of a node without a maxmemory.
	Unlimited = math.MaxInt64

	// A cautious guess at how fast one key is dumped, sent and restored.
	stallBytesPerSecond = 64 << 20
	defaultLongestBulk  = 512 << 20
)

// KeyLimit returns the size above which a key should not be sent, and why.
func KeyLimit(source, target Endpoint) (bytes int64, reason string) {
	timeout := min(source.NodeTimeout(), target.NodeTimeout())
	// Peers start to count from their last ping, up to half the timeout earlier.
	stalling := int64(timeout.Seconds() / 4 * stallBytesPerSecond)
	setting, longest := "proto-max-bulk-len", cmp.Or(target.Settings.Int("proto-max-bulk-len"), defaultLongestBulk)
	if buffer := target.Settings.Int("client-query-buffer-limit"); buffer > 0 && buffer < longest {
		setting, longest = "client-query-buffer-limit", buffer
	}
	if longest <= stalling {
		return longest, fmt.Sprintf("beyond the %s of %s on %s", setting, phrase.Bytes(longest), target)
	}
	return stalling, fmt.Sprintf("enough to stall %s toward its cluster-node-timeout of %v", source, timeout)
}

// ErrNoRoom means that a target, or a replica of it, would pass its maxmemory.
var ErrNoRoom = errors.New("not enough memory")

// Padded allows for what MEMORY USAGE leaves out, and for buffers on the way.
func Padded(bytes int64) int64 { return bytes + bytes/4 }

// Unpadded returns how many bytes of keys fit into the given memory.
func Unpadded(bytes int64) int64 { return bytes / 5 * 4 }

// Spare returns the part of a maxmemory that is left for what clients write meanwhile.
func Spare(maxmemory int64) int64 { return maxmemory / 20 }

// Room is the memory that a shard has left, which is that of its fullest node.
type Room struct {
	Bytes int64
	node  *cluster.Node
	info  cluster.Info
}

// LiveShard returns a master and those of its replicas that answer.
func LiveShard(s *cluster.Snapshot, master *cluster.Node) []*cluster.Node {
	return s.Filter(func(n *cluster.Node) bool { return n.Reachable() && (n.ID == master.ID || n.MasterID == master.ID) })
}

// RoomIn returns the room that a master's shard had when it was observed.
func RoomIn(s *cluster.Snapshot, master *cluster.Node, allowEviction bool) Room {
	room := Room{Bytes: Unlimited}
	for _, node := range LiveShard(s, master) {
		room.Shrink(node, node.Info, allowEviction)
	}
	return room
}

// Shrink takes one more node of the shard into account, given its INFO memory.
func (r *Room) Shrink(node *cluster.Node, info cluster.Info, allowEviction bool) {
	limit := info.Int("maxmemory")
	if limit == 0 || allowEviction && info["maxmemory_policy"] != "noeviction" {
		return
	}
	bytes := limit - Spare(limit) - info.Int("used_memory") + info.Int("mem_not_counted_for_evict")
	if node.Info.Int("repl_backlog_active") == 1 && bytes > 0 {
		// Until the backlog is full, each key that arrives is stored there too.
		bytes -= min(max(node.Info.Int("repl_backlog_size")-info.Int("mem_replication_backlog"), 0), bytes/2)
	}
	if bytes < r.Bytes {
		*r = Room{bytes, node, info}
	}
}

// Refuse returns the error for keys that do not fit.
func (r Room) Refuse(needed int64) error {
	outcome := "refuse writes"
	switch {
	case r.node.IsReplica():
		outcome = "not fit its master's data"
	case strings.HasPrefix(r.info["maxmemory_policy"], "allkeys"), strings.HasPrefix(r.info["maxmemory_policy"], "volatile"):
		outcome = "evict keys"
	}
	return fmt.Errorf("%w: %s would %s; it has room for %s under its maxmemory of %s, and the keys need about %s",
		ErrNoRoom, r.node, outcome, phrase.Bytes(r.Bytes), phrase.Bytes(r.info.Int("maxmemory")), phrase.Bytes(needed))
}
