package backup

import (
	"fmt"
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
