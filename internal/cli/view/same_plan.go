package view

import (
	"bytes"
	"encoding/json"
	"math/bits"

	"github.com/rcm-cli/rcm/internal/cli/console"
)

// SamePlan reports whether two plans make the same changes. Their estimates may differ.
func SamePlan(a, b console.View) bool {
	first, errA := json.Marshal(withoutEstimates(a))
	second, errB := json.Marshal(withoutEstimates(b))
	return errA == nil && errB == nil && bytes.Equal(first, second)
}

// withoutEstimates clears the fields that change with the application's traffic, or with time.
func withoutEstimates(plan console.View) console.View {
	switch plan := plan.(type) {
	case *MovePlan:
		return movesOnly(plan)
	case RebalancePlan:
		return movesOnly(&plan.MovePlan)
	case AddPlan:
		plan.Rebalance = movesOnly(plan.Rebalance)
		return plan
	case RemovePlan:
		plan.Drain = movesOnly(plan.Drain)
		return plan
	case RestartPlan:
		plan.Since = ""
		return plan
	case FixPlan:
		return FixPlan{Steps: mapped(plan.Steps, func(step FixStep) FixStep {
			step.Text, step.Reason, step.Lost = "", "", int64(bits.Len64(uint64(step.Lost))) // only its magnitude
			return step
		})}
	}
	return plan
}

func movesOnly(plan *MovePlan) *MovePlan {
	if plan == nil {
		return nil
	}
	return &MovePlan{Moves: plan.Moves}
}
