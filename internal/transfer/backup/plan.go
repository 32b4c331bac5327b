package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"

	"github.com/rcm-cli/rcm/internal/health/risk"
	"github.com/rcm-cli/rcm/internal/support/advice"
	"github.com/rcm-cli/rcm/pkg/cluster"
)

// Plan is a backup that is ready to be taken.
type Plan struct {
	Dir     string
	Masters []*cluster.Node
	// Earlier says that Dir holds a backup, which will be set aside.
	Earlier bool
	Risks   []risk.Risk

	state State
	nodes []node
}

// Prepare plans a backup of the cluster. Problems is the number that a check found, which goes
// into nodes.json.
func Prepare(state State, dir string, problems int) (*Plan, error) {
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory", dir)
	}
	earlier, err := backupFiles(dir)
	if err != nil {
		return nil, err
	}
	plan := &Plan{Dir: dir, Masters: state.LiveMasters(), Earlier: len(earlier) > 0, state: state}
	if len(plan.Masters) == 0 {
		return nil, advice.Errorf("no master answers; see: %s", advice.Run("check", state.Entry))
	}
	var unreachable cluster.SlotSet
	var causes strings.Builder
	for _, master := range state.Masters() {
		if !master.Reachable() {
			unreachable = unreachable.Union(master.Slots)
			fmt.Fprintf(&causes, "; master %v", master.Err)
		}
	}
	for _, n := range state.Reachable() {
		// A master may not know yet that one which rcm cannot reach has replaced it.
		plan.nodes = append(plan.nodes, describe(n, n.Slots.Minus(unreachable), problems))
	}
	covered, err := cover(plan.nodes)
	for _, r := range covered.risks(len(state.arrivals) == len(plan.Masters)) {
		r.Remedy, r.Command = "mend what a check finds", advice.Run("check", state.Entry)
		switch r.Code {
		case SlotsMissing, ImporterMissing:
			r.Message += causes.String()
		case MovesUnchecked:
			r.Remedy = "allow INFO on every master"
		}
		plan.Risks = append(plan.Risks, r)
	}
	return plan, err
}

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
