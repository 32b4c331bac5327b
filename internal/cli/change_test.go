package cli

import (
	"testing"

	"github.com/rcm-cli/rcm/internal/cli/ui"
)

func TestAnAnswerCoversOtherFiguresAndNoOtherPlan(t *testing.T) {
	failover := proposal{plan: ui.Failover{}}
	losing := func(keys int64) proposal { return proposal{plan: ui.FixPlan{Steps: []ui.FixStep{{Lost: keys}}}} }
	for name, c := range map[string]struct {
		shown, later proposal
		covered      bool
	}{
		"the same plan":        {failover, failover, true},
		"another plan":         {failover, proposal{plan: ui.Failover{Mode: "force"}}, false},
		"data is now at risk":  {failover, proposal{plan: ui.Failover{}, question: ui.Question{Required: true}}, false},
		"a few more keys lost": {losing(1100), losing(1110), true},
		"many more keys lost":  {losing(1), losing(1000), false},
	} {
		if c.shown.covers(c.later) != c.covered {
			t.Errorf("%s: covered is not %t", name, c.covered)
		}
	}
}
