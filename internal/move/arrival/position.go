package arrival

import "github.com/rcm-cli/rcm/pkg/cluster"

// position is a place in a shard's replication stream.
type position struct {
	replicationID string // empty if the place is not known
	offset        int64
}

func positionOf(info cluster.Info) position {
	return position{info["master_replid"], info.Int("master_repl_offset")}
}

// reached returns how far a node got in the stream with the given ID. A node that is promoted
// or restarts begins a new stream, and remembers the ID and its end of the one before.
func reached(info cluster.Info, replicationID string) (offset int64, known bool) {
	switch replicationID {
	case "":
	case info["master_replid"]:
		return info.Int("master_repl_offset"), true
	case info["master_replid2"]:
		return info.Int("second_repl_offset") - 1, true
	}
	return 0, false
}

// isLackedBy reports whether a new master lacks the writes up to p. If it does not know p's
// stream, a promoted replica never had them, while a node that restarted may have them from its AOF.
func (p position) isLackedBy(info cluster.Info, promoted bool) bool {
	if offset, known := reached(info, p.replicationID); known {
		return offset < p.offset
	}
	return promoted && p.replicationID != ""
}

// isReplaced reports whether a shard has another master than before, or the same after a restart.
func isReplaced(before, now *cluster.Node) bool {
	return before.ID != now.ID || before.Info["run_id"] != now.Info["run_id"]
}
