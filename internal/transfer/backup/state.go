package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/rcm-cli/rcm/pkg/cluster"
)

// ErrChanged means that snapshots taken meanwhile could lack keys: one that moves between two
// masters' snapshots is in neither.
var ErrChanged = errors.New("the cluster changed")

// State is an observation, with what shows whether keys have moved since.
type State struct {
	*cluster.Snapshot
	// arrivals counts the keys that MIGRATE has brought to each master, which CLUSTER NODES does
	// not show. It lacks the masters that deny INFO.
	arrivals map[cluster.NodeID]int64
}

// ReadState completes a recent observation.
func ReadState(ctx context.Context, client *cluster.Client, snapshot *cluster.Snapshot) State {
	state, masters := State{snapshot, map[cluster.NodeID]int64{}}, snapshot.LiveMasters()
	for i, stats := range cluster.AskAll(masters, func(n *cluster.Node) cluster.Info {
		stats, _ := client.Conn(n).Info(ctx, "commandstats")
		return stats
	}) {
		if len(stats) > 0 {
			state.arrivals[masters[i].ID] = stats.IntPart("cmdstat_restore-asking", "calls")
		}
	}
	return state
}

// ChangeSince says what has happened since an earlier state, or returns "".
func (s State) ChangeSince(earlier State) string {
	for _, was := range earlier.LiveMasters() {
		switch is := s.Node(was.ID); {
		case is == nil || !is.Reachable() || !is.IsMaster():
			return fmt.Sprintf("%s stopped answering as a master", was)
		case is.Info["run_id"] != was.Info["run_id"]:
			return fmt.Sprintf("%s restarted", was)
		case !is.Slots.Equal(was.Slots) || is.Epoch != was.Epoch || // a slot may have left and come back
			!maps.Equal(is.View.Migrating, was.View.Migrating) || !maps.Equal(is.View.Importing, was.View.Importing):
			return fmt.Sprintf("the slots of %s changed", was)
		case s.arrivals[was.ID] != earlier.arrivals[was.ID]:
			return fmt.Sprintf("keys moved to %s", was)
		}
	}
	for _, is := range s.LiveMasters() {
		if was := earlier.Node(is.ID); !is.Slots.IsZero() && (was == nil || !was.Reachable() || !was.IsMaster()) {
			return fmt.Sprintf("%s began to serve slots", is)
		}
	}
	return ""
}
