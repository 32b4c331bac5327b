package cli

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rcm-cli/rcm/internal/cli/usage"
	"github.com/rcm-cli/rcm/internal/cli/view"
	"github.com/rcm-cli/rcm/internal/ops"
	"github.com/rcm-cli/rcm/internal/support/list"
	"github.com/rcm-cli/rcm/internal/support/textfile"
	"github.com/rcm-cli/rcm/pkg/cluster"
	"github.com/rcm-cli/rcm/pkg/reshard"
)

// reviewedPlan has those JSON fields of a plan that must still be the same when --plan runs it. The
// others are estimates.
type reviewedPlan struct {
	Moves   []reviewedMove
	Masters []struct {
		view.Node
		Before int `json:"slots_before"`
		After  int `json:"slots_after"`
	}
	By      string
	Weights []struct {
		Node   view.Node
		Weight float64
	}
	Excluded []view.Node

	// These are for apply.
	Shards []struct {
		Master   view.Node
		Replicas []view.Node
	}
	Steps []struct {
		Action       string
		Node, Master view.Node
	}
	ShutDown  bool
	Rebalance *reviewedPlan
}

type reviewedMove struct {
	From, To   view.Node
	Slots      cluster.SlotSet
	Unfinished bool
}

// readReviewed reads the file of --plan, if that is given, which stands in for a yes.
func (a *app) readReviewed(cmd *cobra.Command) error {
	const limit = 64 << 20
	if !cmd.Flags().Changed("plan") {
		return nil
	}
	var document struct {
		Command string
		DryRun  bool `json:"dry_run"`
		Plan    *reviewedPlan
	}
	path := cmd.Flag("plan").Value.String()
	text, err := textfile.Read(cmd.Context(), path, limit)
	if err != nil {
		return usage.Errorf("--plan: %w", err)
	}
	switch err := json.Unmarshal(text, &document); {
	case err != nil:
		return usage.Errorf("--plan: %s is not the output of --dry-run --json: %w", path, err)
	case document.Command != cmd.Name() || !document.DryRun || document.Plan == nil:
		return usage.Errorf("--plan: %s has no plan from 'rcm %s --dry-run --json'", path, cmd.Name())
	}
	a.reviewed, a.console.Yes = document.Plan, true
	return nil
}

func (r *reviewedPlan) moves() *reshard.Plan {
	chosen := list.Filter(r.Moves, func(m reviewedMove) bool { return !m.Unfinished })
	return &reshard.Plan{Moves: list.Map(chosen, func(m reviewedMove) reshard.Move { return reshard.Move{From: m.From.ID, To: m.To.ID, Slots: m.Slots} })}
}

// require fails unless a plan that was just made is the reviewed one, if there is one.
func (r *reviewedPlan) require(plan view.View) error {
	if r == nil {
		return nil
	}
	var current reviewedPlan
	text, err := json.Marshal(plan)
	if err := cmp.Or(err, json.Unmarshal(text, &current)); err != nil {
		return err
	}
	saved := reflect.ValueOf(*r)
	for field, value := range reflect.ValueOf(current).Fields() {
		if !reflect.DeepEqual(value.Interface(), saved.FieldByIndex(field.Index).Interface()) {
			return fmt.Errorf("%w: with this cluster and command line, it would differ in %q", ops.ErrPlanOutdated, strings.ToLower(field.Name))
		}
	}
	return nil
}
