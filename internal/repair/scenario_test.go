package repair

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/rcm-cli/rcm/internal/health"
	"github.com/rcm-cli/rcm/internal/testbed"
)

// TestScenarios plans each state in testdata/repair, where README.md has the format.
func TestScenarios(t *testing.T) {
	testbed.RunScenarios(t, "../../testdata/repair", func(t *testing.T, description string) string {
		sc := parseScenario(t, description)
		return describeFindings(sc) + describe(NewPlan(sc.state, sc.options))
	})
}

func describeFindings(sc *scenario) string {
	if !sc.checks {
		return ""
	}
	findings := slices.Concat(health.CheckAll(sc.state.Cluster), health.EvidentStrays(sc.state.Cluster), health.Refusals(sc.state.Snapshot, sc.writeRefusals))
	health.SortBySeverity(findings)
	var text strings.Builder
	for _, f := range findings {
		fmt.Fprintf(&text, "%s %s: %s\n  mend: %s\n", f.Severity, f.Code, f.Message, health.MendOf(f))
	}
	return text.String() + "----\n"
}

func describe(plan Plan) string {
	var text strings.Builder
	for _, step := range plan.Steps {
		fmt.Fprintf(&text, "%s\n  why: %s\n", step, step.Reason)
		if step.Abandons {
			text.WriteString("  abandons data\n")
		}
	}
	for _, r := range plan.Risks {
		fmt.Fprintf(&text, "Risk %s (%s): %s\n", r.Code, r.Flag, r.Message)
	}
	for _, obstacle := range plan.Obstacles {
		fmt.Fprintf(&text, "Left alone: %s\n", obstacle.Text)
		if obstacle.NeedsAbandon {
			text.WriteString("  unless data is abandoned\n")
		}
	}
	return strings.ReplaceAll(text.String(), ":7000", "")
}
